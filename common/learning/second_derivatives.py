"""The backward pass of a fast CNN stage when a second derivative is wanted (`create_graph`)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def pytorch_stage(images: Tensor, weight: Tensor, bias: Tensor, padding: int) -> Tensor:
    return functional.max_pool2d(functional.conv2d(images, weight, bias, padding=padding), 2).relu()


def differentiable_backward(ctx: Any, gradient: Tensor, padding: int) -> list[Tensor | None]:
    """Compute the stage again with PyTorch's layers, whose gradients can be differentiated."""
    images, weight, bias = inputs = ctx.saved_tensors[:3]
    pooled = pytorch_stage(images, weight, bias, padding)
    wanted = [x for x in inputs if x.requires_grad]
    found = iter(torch.autograd.grad(pooled, wanted, gradient, create_graph=True))
    return [next(found) if x.requires_grad else None for x in inputs]
