"""A CNN stage with few input channels: pooling and ReLU in one pass, and a sparse gradient.

Of the four outputs of a 2×2 cell, at most one has a gradient. So the backward pass visits each
cell once. It uses the 6×6 window that all four outputs see, and the kernel shifted to the place of
the largest output (the winner).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..arrays import Array
from ..compiling import kernel
from .second_derivatives import differentiable_backward

_F3, _F4, _U4 = "float32[:, :, ::1]", "float32[:, :, :, ::1]", "uint8[:, :, :, ::1]"
_NO_WINNER = 4  # the place of a cell that ReLU sets to zero
_SHIFTS = [np.s_[place, :, y : y + 5, x : x + 5] for place, (y, x) in enumerate(np.ndindex(2, 2))]


@kernel(f"({_F4}, {_F4}, {_U4})")
def _pool_relu(maps: Array, pooled: Array, places: Array) -> None:
    """The axes are (image, row, column, channel). A place is 2·row + column within the cell."""
    for n, y, x in np.ndindex(pooled.shape[:3]):
        for o in range(pooled.shape[3]):
            a, b = maps[n, 2 * y, 2 * x, o], maps[n, 2 * y, 2 * x + 1, o]
            c, d = maps[n, 2 * y + 1, 2 * x, o], maps[n, 2 * y + 1, 2 * x + 1, o]
            top, low = max(a, b), max(c, d)
            best, place = (low, 2 + (d > c)) if low > top else (top, 0 + (b > a))
            pooled[n, y, x, o] = np.float32(0) if best <= 0 else best
            places[n, y, x, o] = _NO_WINNER if best <= 0 else place


@kernel(f"({_F4}, {_U4}, {_F3}, {_F3}, {_F3}, {_F3}, float64[!])")
def _gradients(
    grad_pooled: Array,
    places: Array,
    images: Array,
    shifted: Array,
    grad_images: Array,
    grad_shifted: Array,
    grad_bias: Array,
) -> None:
    """Add to `grad_images`, `grad_shifted` and `grad_bias`. An empty `grad_images` is skipped.

    The images are padded, and each row of an image is one flat axis.
    """
    size = shifted.shape[2]
    row, alive = size // 6, np.empty(grad_pooled.shape[3] + 1, np.uint32)
    window, grad_window = np.empty(size, np.float32), np.empty(size, np.float32)
    for n, y, x in np.ndindex(grad_pooled.shape[:3]):
        left, count = np.uint64(x * row // 3), 0
        for o in range(grad_pooled.shape[3]):  # no `if`: the CPU could not predict it
            alive[count] = o
            count += places[n, y, x, o] != _NO_WINNER
        for r in range(6):
            for i in range(row):
                window[np.uint64(r * row + i)] = images[n, 2 * y + r, left + np.uint64(i)]
        for o in alive[:count]:
            g, place = grad_pooled[n, y, x, o], places[n, y, x, o]
            grad_bias[o] += g
            for i in range(size):
                grad_shifted[place, o, i] += g * window[i]
        if not grad_images.size:
            continue
        grad_window[:] = 0
        for o in alive[:count]:
            g, place = grad_pooled[n, y, x, o], places[n, y, x, o]
            for i in range(size):
                grad_window[i] += g * shifted[place, o, i]
        for r in range(6):
            for i in range(row):
                grad_images[n, 2 * y + r, left + np.uint64(i)] += grad_window[
                    np.uint64(r * row + i)
                ]


def _channels_last(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy().transpose(0, 2, 3, 1))


def _tensor(array: Array) -> Tensor:
    return torch.from_numpy(array.transpose(0, 3, 1, 2))


class SparseStage(torch.autograd.Function):
    """relu(max_pool2d(conv2d(images, weight, bias, padding=padding), 2)), for float32 on a CPU."""

    @staticmethod
    def forward(
        ctx: Any, images: Tensor, weight: Tensor, bias: Tensor, piece: int, padding: int = 2
    ) -> Tensor:
        """Images go through `piece` at a time."""
        batch, _, height, width = images.shape
        shape = batch, height // 2 + padding - 2, width // 2 + padding - 2, len(weight)
        ctx.padding, filters = padding, weight.to(memory_format=torch.channels_last)
        pooled, ctx.places = np.empty(shape, np.float32), np.empty(shape, np.uint8)
        for part in (slice(start, start + piece) for start in range(0, batch, piece)):
            maps = functional.conv2d(images[part], filters, bias, padding=padding)
            _pool_relu(_channels_last(maps), pooled[part], ctx.places[part])
        ctx.save_for_backward(images, weight, bias)
        return _tensor(pooled)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *differentiable_backward(ctx, gradient, ctx.padding), None, None
        images, weight = map(_channels_last, ctx.saved_tensors[:2])
        (batch, height, width, channels), outputs = images.shape, len(weight)
        edge = ctx.padding
        padded = np.zeros((batch, height + 2 * edge, width + 2 * edge, channels), np.float32)
        padded[inner := np.s_[:, edge : edge + height, edge : edge + width]] = images
        shifted, grad_shifted = np.zeros((2, 4, outputs, 6, 6, channels), np.float32)
        for shift in _SHIFTS:
            shifted[shift] = weight
        grad_padded = np.zeros_like(padded if ctx.needs_input_grad[0] else padded[:0])
        grad_pooled = _channels_last(gradient)
        flat = (
            x.reshape(*x.shape[:2], np.prod(x.shape[2:]))
            for x in (padded, shifted, grad_padded, grad_shifted)
        )
        _gradients(grad_pooled, ctx.places, *flat, grad_bias := np.zeros(outputs))
        grad_weight = np.add.reduce([grad_shifted[shift] for shift in _SHIFTS])
        grad_images = _tensor(grad_padded[inner]) if len(grad_padded) else None
        grad_bias = grad_bias.astype(np.float32)
        return grad_images, _tensor(grad_weight), torch.from_numpy(grad_bias), None, None
