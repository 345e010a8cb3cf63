"""A CNN stage is a 5×5 convolution, 2×2 max pooling and ReLU. Our kernels train it fast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .operations import Operation
from .second_derivatives import pytorch_stage
from .sparse_stage import SparseStage
from .spectral_stage import SpectralStage

# Images go through in pieces. Before pooling, a piece has this many values: 3 MB, to fit the cache.
_PIECE_VALUES = 32 * 32 * 28 * 28
_MANY_CHANNELS = 32
_MAX_SPECTRAL_SIDE = 32
"""The largest height and width, in pixels, for which `SpectralStage` is used."""
_MAX_SPARSE_FILTERS = 256
"""For a user's stage with more input × output channels, PyTorch is faster than `SparseStage`."""


class ConvPoolRelu(nn.Conv2d):
    """A stage of the built-in CNNs. Its padding is 2."""

    fast = False
    """Whether training on a CPU uses our own kernels. They equal PyTorch's up to rounding."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 5, padding=2)

    def forward(self, input: Tensor) -> Tensor:
        if self.fast and self.training and _kernels_can_take(input):
            pooled: Tensor = _stage(input, self.weight, self.bias, 2)
            return pooled
        return functional.max_pool2d(super().forward(input), 2).relu()


def _kernels_can_take(images: Tensor) -> bool:
    float32 = images.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return images.is_cpu and float32 and images.ndim == 4


def _stage(images: Tensor, weight: Tensor, bias: Any, padding: int) -> Any:
    batch, channels, height, width = images.shape
    piece = max(1, _PIECE_VALUES // (len(weight) * height * width))
    if channels < _MANY_CHANNELS:
        return SparseStage.apply(images, weight, bias, piece, padding)
    if batch >= 16 and max(height, width) <= _MAX_SPECTRAL_SIDE:
        return SpectralStage.apply(images, weight, bias, piece)
    return pytorch_stage(images, weight, bias, padding)


def with_fast_stages(operations: list[Operation]) -> list[Callable[[Tensor], Tensor]] | None:
    """Replace the stages among a user's operations. None if there is no stage."""
    if any(x.name == "dropout" and len(x.input_shape) > 1 for x in operations):
        return None  # a stage changes the memory layout, and so the order of the mask's draws
    steps, rest = [], operations
    while rest:
        stage = _as_stage(*rest[:3]) if len(rest) >= 3 else None
        steps.append(stage or rest[0])
        rest = rest[3 if stage else 1 :]
    return steps if len(steps) < len(operations) else None


def _as_stage(convolution: Operation, *following: Operation) -> Callable[[Tensor], Tensor] | None:
    """ReLU and max pooling give the same result in either order."""
    pooling, relu = sorted(following, key=lambda x: x.name)
    if (convolution.name, pooling.name, relu.name) != ("conv2d", "max_pool2d", "relu"):
        return None
    weight, bias = convolution.argument(1, "weight"), convolution.argument(2, "bias")
    padding = _of_both_axes(convolution.argument(4, "padding", 0))
    usual = [
        (convolution.argument(3, "stride", 1), 1),
        (convolution.argument(5, "dilation", 1), 1),
        (convolution.argument(6, "groups", 1), 1),
        (weight.shape[2:], 5),
        (pooling.argument(1, "kernel_size"), 2),
        (pooling.argument(2, "stride") or 2, 2),
        (pooling.argument(3, "padding", 0), 0),
        (pooling.argument(4, "dilation", 1), 1),
        (pooling.argument(5, "ceil_mode", False), False),
    ]
    if bias is None or any(_of_both_axes(value) != expected for value, expected in usual):
        return None
    (outputs, channels), shape = weight.shape[:2], convolution.input_shape
    if channels < _MANY_CHANNELS:
        faster = padding in (0, 1, 2) and channels * outputs <= _MAX_SPARSE_FILTERS
    else:
        faster = padding == 2 and max(shape[1:]) <= _MAX_SPECTRAL_SIDE
    stage = partial(_stage, weight=weight, bias=bias, padding=padding)
    return stage if faster and len(shape) == 3 else None


def _of_both_axes(value: Any) -> Any:
    """PyTorch takes one number, or one for each axis."""
    return value[0] if isinstance(value, tuple | list) and len(set(value)) == 1 else value
