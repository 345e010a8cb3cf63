"""Find out which operations a plain model applies to its input, by watching one call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .plain_model import OPERATIONS, RESHAPES, SHAPE_QUERIES


@dataclass(frozen=True)
class Operation:
    """A call of a PyTorch function, without its first argument."""

    name: str
    function: Callable[..., Tensor]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    input_shape: tuple[int, ...]
    """The shape of one sample before the operation."""

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.function(inputs, *self.args, **self.kwargs)

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        """The input has position 0."""
        given = position <= len(self.args)
        return self.args[position - 1] if given else self.kwargs.get(name, default)


def operations_of(model: nn.Module, inputs: Tensor) -> list[Operation] | None:
    """The operations in training, if each one takes the result of the one before. Otherwise None.

    Dropout draws from PyTorch's generator here.
    """
    recorder = _Recorder(model, inputs)
    try:
        with torch.no_grad(), recorder:
            outputs = model.train()(inputs)
    except Exception:  # if the cause is a bug in the model, ordinary training reports it
        return None
    return recorder.operations if outputs is recorder.latest else None


def _flatten(inputs: Tensor) -> Tensor:
    # Dropout draws its mask in the order of memory, so the layout must be the usual one.
    return inputs.reshape(len(inputs), -1).contiguous()


class _Recorder(TorchFunctionMode):
    """Raises before an unknown operation runs, so that the model's buffers never change."""

    def __init__(self, model: nn.Module, inputs: Tensor) -> None:
        super().__init__()
        self.latest, self._parameters = inputs, set(map(id, model.parameters()))
        self.operations: list[Operation] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if name in SHAPE_QUERIES:
            return func(*args, **kwargs)
        inputs, *rest = args
        tensors = {id(x) for x in (*rest, *kwargs.values()) if isinstance(x, Tensor)}
        if name not in OPERATIONS or inputs is not self.latest or tensors - self._parameters:
            raise NotImplementedError(name)
        self.latest, shape = func(*args, **kwargs), tuple(inputs.shape[1:])
        if name not in RESHAPES:
            self.operations.append(Operation(name.rstrip("_"), func, tuple(rest), kwargs, shape))
        elif self.latest.shape == (len(inputs), inputs[0].numel()):
            self.operations.append(Operation("flatten", _flatten, (), {}, shape))
        else:
            raise NotImplementedError(name)
        return self.latest
