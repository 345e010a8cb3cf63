"""Backpropagation through a small dense network, with our kernels and without autograd."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..settings.data_format import DataFormat
from . import dense_kernels
from .operations import Operation

MAX_PRODUCTS = 12_000_000
"""The limit for parameters × batch size. Above it, PyTorch's matrix products are faster."""

_ZERO = np.float32(0)


class _Linear:
    def __init__(self, operation: Operation) -> None:
        weight, bias = operation.argument(1, "weight"), operation.argument(2, "bias")
        self.parameters: list[Tensor] = [weight] if bias is None else [weight, bias]
        self._weight = weight.detach().numpy()
        self._bias = (torch.zeros(len(weight)) if bias is None else bias).detach().numpy()
        self._grad_weight, self._grad_bias = np.empty_like(self._weight), np.empty_like(self._bias)
        self._gradients = [torch.from_numpy(x) for x in (self._grad_weight, self._grad_bias)]

    def forward(self, inputs: Array) -> Array:
        self._inputs = inputs.reshape(len(inputs), self._weight.shape[1])  # this checks the size
        outputs = np.empty((len(inputs), len(self._weight)), np.float32)
        dense_kernels.linear(self._inputs, self._weight, self._bias, outputs)
        return outputs

    def set_gradients(self, gradient: Array) -> None:
        dense_kernels.multiply(gradient.T, self._inputs, self._grad_weight)
        dense_kernels.add_rows(gradient, self._grad_bias)
        for parameter, values in zip(self.parameters, self._gradients, strict=False):
            parameter.grad = values

    def backward(self, gradient: Array) -> Array:
        self.set_gradients(gradient)
        dense_kernels.multiply(gradient, self._weight, earlier := np.empty_like(self._inputs))
        return earlier


class _Elementwise:
    """An activation function, or dropout."""

    def __init__(self, operation: Operation) -> None:
        self._operation, self._compute = operation, _ELEMENTWISE[operation.name]

    def forward(self, inputs: Array) -> Array:
        outputs, self._slopes = self._compute(inputs, self._operation)
        return outputs

    def backward(self, gradient: Array) -> Array:
        gradient *= self._slopes
        return gradient


def _relu(inputs: Array, _: Operation) -> tuple[Array, Array]:
    return np.maximum(inputs, _ZERO), inputs > _ZERO


def _tanh(inputs: Array, _: Operation) -> tuple[Array, Array]:
    outputs = np.tanh(inputs)
    return outputs, 1 - outputs * outputs


def _sigmoid(inputs: Array, _: Operation) -> tuple[Array, Array]:
    outputs = torch.from_numpy(inputs).sigmoid().numpy()
    return outputs, outputs * (1 - outputs)


def _dropout(inputs: Array, operation: Operation) -> tuple[Array, Array]:
    mask = operation(torch.ones(inputs.shape)).numpy()  # so the draws are PyTorch's
    return inputs * mask, mask


_ELEMENTWISE: dict[str, Callable[[Array, Operation], tuple[Array, Array]]] = {
    "relu": _relu,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "dropout": _dropout,
}
"""Each function returns its outputs, and their derivatives."""


class DenseNetwork:
    """Linear layers and elementwise functions in a row, with the built-in loss."""

    def __init__(self, operations: list[Operation], regression: bool) -> None:
        self._layers = [_Linear(x) if x.name == "linear" else _Elementwise(x) for x in operations]
        self._first = next(x for x in self._layers if isinstance(x, _Linear))
        self._after_first = self._layers[self._layers.index(self._first) + 1 :]
        self._loss = _squared_error if regression else _cross_entropy

    def __call__(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """Set the parameters' gradients, and return the batch's loss."""
        values = np.ascontiguousarray(inputs.numpy())
        values = values.reshape(len(values), -1)
        with np.errstate(all="ignore"):  # the device checks its update for NaN
            for layer in self._layers:
                values = layer.forward(values)
            loss, gradient = self._loss(values, targets.numpy())
            for layer in reversed(self._after_first):
                gradient = layer.backward(gradient)
        self._first.set_gradients(gradient)
        return torch.from_numpy(np.array(loss, np.float32))


def _cross_entropy(logits: Array, labels: Array) -> tuple[float, Array]:
    gradient = np.empty_like(logits)
    return dense_kernels.cross_entropy(logits, labels.reshape(len(logits)), gradient), gradient


def _squared_error(outputs: Array, targets: Array) -> tuple[float, Array]:
    error = outputs - targets.reshape(outputs.shape)
    return float(np.square(error).sum()) / 2 / len(error), error / np.float32(len(error))


def dense_network(
    operations: list[Operation], data_format: DataFormat, targets: Tensor, batch_size: int
) -> DenseNetwork | None:
    """None unless the operations are those of a small dense network. `targets` is any batch."""
    regression, operations = data_format.regression, [x for x in operations if x.name != "flatten"]
    if operations and _is_softmax_of_rows(operations[-1]) and not regression:
        operations.pop()  # the cross-entropy applies it, and a second time changes nothing
    linear = [x for x in operations if x.name == "linear"]
    if not linear or any(x.name not in _ELEMENTWISE for x in operations if x.name != "linear"):
        return None
    weights = [x.argument(1, "weight") for x in linear]
    parameters = [*weights, *(bias for x in linear if (bias := x.argument(2, "bias")) is not None)]
    if regression:
        usual_targets = targets.dtype == torch.float32 and targets[0].numel() == len(weights[-1])
    else:
        usual_targets = targets.ndim == 1 and len(weights[-1]) == data_format.classes
    suitable = (
        usual_targets
        and data_format.ignored is None
        and all(len(x.input_shape) == 1 for x in operations if x.name in ("linear", "dropout"))
        and all(x.ndim == 2 for x in weights)
        and all(x.requires_grad and x.is_contiguous() for x in parameters)
        and len(set(map(id, parameters))) == len(parameters)
        and sum(x.numel() for x in parameters) * batch_size <= MAX_PRODUCTS
    )
    return DenseNetwork(operations, regression) if suitable else None


def _is_softmax_of_rows(operation: Operation) -> bool:
    of_rows = operation.name == "log_softmax" and len(operation.input_shape) == 1
    return of_rows and operation.argument(1, "dim") in (1, -1, None)
