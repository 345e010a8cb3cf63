"""`train.kernels`: compute the gradients of a user's plain model with our kernels.

The translated model uses the user's own parameters, and makes the same random draws. It adds
numbers in another order than PyTorch does, so the last bits differ.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ..settings.built_in import OPTIMIZERS
from ..settings.fields import file_of
from ..settings.schema import Config
from ..streams import stream
from .convolution import with_fast_stages
from .data.dataset import Samples
from .dense_network import dense_network
from .objective import Objective
from .operations import operations_of
from .plain_model import is_plain
from .seeding import seeded
from .torch_state import threads

Backward = Callable[[Tensor, Tensor], Tensor]
"""Takes inputs and targets. Gives gradients to parameters that have none, and returns the loss."""

_CHECK_SAMPLES = 32
_TOLERANCE = 0.01
"""Rounding can change which value wins a pooling cell, and so changes more than the last bits."""


def translate(model: nn.Module, samples: Samples, batch_size: int) -> Backward | None:
    """None if we have no kernels for this model."""
    data_format, types = samples.format, {x.dtype for x in model.parameters()}
    if data_format.collated or data_format.dtype != "float32" or types != {torch.float32}:
        return None
    with seeded(stream(0, "trial")):
        inputs, targets = _some_samples(samples, 3)
        operations = operations_of(model, inputs) if is_plain(model) else None
    if not operations:
        return None
    if dense := dense_network(operations, data_format, targets, batch_size):
        return dense
    steps = with_fast_stages(operations)
    return partial(_backward, steps, Objective(data_format)) if steps else None


def can_use_kernels(config: Config, model: nn.Module, samples: Samples) -> bool:
    """Whether the run allows our kernels, and they give PyTorch's loss and gradients."""
    train = config.train
    allowed = train.kernels and file_of(config.model.name) and not config.model.local
    built_in = train.optimizer in OPTIMIZERS and train.loss == "auto"
    if not (allowed and built_in and train.device == "cpu" and train.precision == "float32"):
        return False
    try:
        with threads(1):
            ours = translate(model, samples, train.batch_size)
            return ours is not None and _equals_pytorch(ours, model, samples, train.batch_size)
    except Exception:  # PyTorch then trains the model, and reports the error if it is the model's
        return False


def _equals_pytorch(ours: Backward, model: nn.Module, samples: Samples, batch_size: int) -> bool:
    pytorchs = partial(_backward, [model.train()], Objective(samples.format))
    count = min(batch_size, _CHECK_SAMPLES)
    found, expected = (_loss_and_gradients(x, model, samples, count) for x in (ours, pytorchs))
    pairs = zip(found, expected, strict=True)
    return all((x - y).norm() <= _TOLERANCE * y.norm() for x, y in pairs)


def _backward(
    steps: list[Callable[[Tensor], Tensor]], objective: Objective, values: Tensor, targets: Tensor
) -> Tensor:
    for step in steps:
        values = step(values)
    loss = objective.loss(values, targets)
    loss.backward()
    return loss.detach()


def _some_samples(samples: Samples, count: int) -> tuple[Tensor, Tensor]:
    return samples.batch(np.linspace(0, len(samples) - 1, count).astype(int))


def _loss_and_gradients(
    backward: Backward, model: nn.Module, samples: Samples, count: int
) -> list[Tensor]:
    model.zero_grad()
    with seeded(stream(0, "trial")):
        loss = backward(*_some_samples(samples, count))
    gradients = [torch.zeros(1) if x.grad is None else x.grad for x in model.parameters()]
    model.zero_grad()
    return [loss, *gradients]
