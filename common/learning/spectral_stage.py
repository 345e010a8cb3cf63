"""A CNN stage with many channels on small images, where multiplying spectra takes less arithmetic.

Inside the stage, the axes are (row, column, real or imaginary, channel, image). So each step is a
matrix product that needs no copy. The backward pass takes the transposed steps in reverse order.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..compiling import kernel
from .second_derivatives import differentiable_backward

_F4, _U4 = "float32[:, :, :, ::1]", "uint8[:, :, :, ::1]"
_NO_WINNER = 4  # the place of a cell that ReLU sets to zero


@kernel(f"({_F4}, float32[], {_F4}, {_U4}, uint64)")
def _pool_relu(maps: Array, bias: Array, pooled: Array, places: Array, start: int) -> None:
    """`pooled` is (channel, row, column, image); `maps` fills its images from `start` on."""
    for y, x, o in np.ndindex(pooled.shape[1], pooled.shape[2], len(bias)):
        a, b = maps[2 * y, 2 * x, o], maps[2 * y, 2 * x + 1, o]
        c, d = maps[2 * y + 1, 2 * x, o], maps[2 * y + 1, 2 * x + 1, o]
        values, winners, offset = pooled[o, y, x, start:], places[o, y, x, start:], bias[o]
        for n in range(len(a)):
            top, low = max(a[n], b[n]), max(c[n], d[n])
            best, place = (low, 2 + (d[n] > c[n])) if low > top else (top, 0 + (b[n] > a[n]))
            values[n] = np.float32(0) if best + offset <= 0 else best + offset
            winners[n] = _NO_WINNER if best + offset <= 0 else place


@kernel(f"({_F4}, {_U4}, {_F4}, uint64)")
def _unpool(grad_pooled: Array, places: Array, maps: Array, start: int) -> None:
    """Each cell's gradient goes to its winner. An odd last row or column is left as it is."""
    for y, x, o in np.ndindex(grad_pooled.shape[1], grad_pooled.shape[2], len(grad_pooled)):
        values, winners = grad_pooled[o, y, x, start:], places[o, y, x, start:]
        for place in range(4):
            row = maps[2 * y + place // 2, 2 * x + place % 2, o]
            for n in range(len(row)):
                row[n] = values[n] if winners[n] == place else np.float32(0)


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply along the leading axes."""
    return matrix @ x.view(*matrix.shape[:-2], matrix.shape[-1], -1)


class SpectralStage(torch.autograd.Function):
    """relu(max_pool2d(conv2d(images, weight, bias, padding=2), 2)), for float32 on a CPU."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, weight: Tensor, bias: Tensor, piece: int) -> Tensor:
        """Images go through `piece` at a time."""
        (batch, channels, height, width), outputs = images.shape, len(weight)
        dft, shape = _dft(height, width), (outputs, height // 2, width // 2, batch)
        # For each frequency, a complex (outputs × channels) matrix, in real 2×2 blocks.
        blocks = (dft.kernel @ weight.reshape(-1, 25).T).view(-1, 2, 2, outputs, channels)
        ctx.kernel = blocks.transpose(2, 3).reshape(-1, 2 * outputs, 2 * channels)
        pooled, ctx.places = np.empty(shape, np.float32), np.empty(shape, np.uint8)
        ctx.piece, spectra = piece, []
        for start in range(0, batch, piece):
            x = images[start : start + piece].permute(0, 2, 3, 1).flatten(1).T.contiguous()
            spectra.append(_multiply(dft.across, _multiply(dft.down, x)))
            x = _multiply(ctx.kernel, spectra[-1])
            x = _multiply(dft.back_down, _multiply(dft.back_across, x))
            maps = x.view(height, width, outputs, -1).numpy()
            _pool_relu(maps, bias.detach().numpy(), pooled, ctx.places, start)
        ctx.save_for_backward(images, weight, bias, *spectra)
        return torch.from_numpy(pooled).permute(3, 0, 1, 2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *differentiable_backward(ctx, gradient, padding=2), None
        images, _, _, *pieces = ctx.saved_tensors
        (batch, channels, height, width), outputs = images.shape, gradient.shape[1]
        dft, grad_pooled = _dft(height, width), gradient.permute(1, 2, 3, 0).contiguous().numpy()
        grad_images, grad_kernel = (
            torch.empty(batch, height, width, channels),
            torch.zeros_like(ctx.kernel),
        )
        grad_bias, blank = (
            torch.zeros(outputs),
            torch.zeros if (height | width) & 1 else torch.empty,
        )
        for start, piece in zip(range(0, batch, ctx.piece), pieces, strict=True):
            spectra = piece.view(len(grad_kernel), 2 * channels, -1)
            x = blank(height, width, outputs, count := spectra.shape[2])
            _unpool(grad_pooled, ctx.places, x.numpy(), start)
            x = _multiply(dft.back_across.mT, _multiply(dft.back_down.T, x)).view(
                -1, 2 * outputs, count
            )
            grad_bias += x[0, :outputs].sum(1) * ((height + 2) * (width + 2))  # from frequency 0
            grad_kernel.baddbmm_(x, spectra.mT)
            x = _multiply(dft.down.T, _multiply(dft.across.mT, ctx.kernel.mT @ x))
            grad_images[start : start + count].view(count, -1).copy_(x.view(-1, count).T)
        blocks = grad_kernel.view(-1, 2, outputs, 2, channels).transpose(2, 3)
        grad_weight = blocks.reshape(len(dft.kernel), -1).T @ dft.kernel
        return (
            grad_images.permute(0, 3, 1, 2),
            grad_weight.view(outputs, channels, 5, 5),
            grad_bias,
            None,
        )


class _Dft(NamedTuple):
    """A 2-D DFT and its inverse as real matrices, which at these sizes are faster than an FFT."""

    down: Tensor
    across: Tensor
    kernel: Tensor
    back_across: Tensor
    back_down: Tensor


@cache
def _dft(height: int, width: int) -> _Dft:
    rows = height // 2 + 2  # a real image's other frequencies mirror these
    down, kernel_down = _waves(height, rows)
    across, kernel_across = _waves(width, width + 2)
    has_mirror = 2 * torch.arange(rows) % (height + 2) != 0
    back_down = down.H * (1 + has_mirror) / (height + 2)
    back_across = across.H / (width + 2)
    return _Dft(
        down=_real(down, "oapb")[..., 0].flatten(0, 1),
        across=_real(across, "oabp").reshape(-1, 2 * width).expand(rows, -1, -1),
        kernel=_real(torch.kron(kernel_down, kernel_across), "oabp").reshape(-1, 25),
        back_across=_real(back_across, "aopb").reshape(2 * width, -1).expand(rows, -1, -1),
        back_down=_real(back_down, "aopb")[0].flatten(1),
    )


def _waves(size: int, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` waves along one axis, sampled for the image and for the mirrored kernel."""
    period = size + 2  # two zeros keep the circular convolution from wrapping round
    frequencies = torch.arange(count, dtype=torch.float64)
    image, kernel = (
        torch.exp(-2j * math.pi / period * torch.outer(frequencies, positions))
        for positions in (torch.arange(size), 2 - torch.arange(5))
    )
    return image, kernel


def _real(matrix: Tensor, order: str) -> Tensor:
    """Write each entry (o, p) as the 2×2 block (a, b) that multiplies by it; axes in `order`."""
    blocks = torch.stack((matrix.real, -matrix.imag, matrix.imag, matrix.real)).unflatten(0, (2, 2))
    return torch.einsum(f"abop->{order}", blocks).float().contiguous()
