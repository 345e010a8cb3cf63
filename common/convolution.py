"""A convolution that trains in the frequency domain, where that is faster."""

import math
from functools import cache

import torch
from torch import Tensor, nn


class SameConv2d(nn.Conv2d):
    """A 5×5 `Conv2d` that keeps the image's size, and equals PyTorch's up to rounding.

    With many channels on small images, multiplying spectra takes a quarter of the arithmetic.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 5, padding=2)

    def forward(self, input: Tensor) -> Tensor:
        batch, channels, height, width = input.shape
        pays = batch >= 16 and channels >= 32 and max(height, width) <= 32
        plain = input.is_cpu and input.dtype == torch.float32
        if not (self.training and pays and plain):
            return super().forward(input)
        assert self.bias is not None
        down, kernel_down, back_down = _dft(height, half=True)
        across, kernel_across, back_across = _dft(width, half=False)
        # For each frequency, (batch × inputs) @ (inputs × outputs).
        spectra = _transform(input.permute(2, 3, 0, 1), down, across)
        spectra = spectra @ _transform(self.weight.permute(2, 3, 1, 0), kernel_down, kernel_across)
        output = _transform(spectra, back_down, back_across).real.permute(2, 3, 0, 1)
        return output.contiguous(memory_format=torch.channels_last) + self.bias[:, None, None]


def _transform(x: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """Apply one matrix along the first axis, and the other along the second."""
    if len(down) < len(x):  # it shrinks the array, so it goes first
        y = (down @ x.flatten(1).to(down.dtype)).view(len(down), x.shape[1], -1)
        y = across.expand(len(down), -1, -1) @ y
    else:
        y = down @ (across.expand(len(x), -1, -1) @ x.flatten(2).to(down.dtype)).flatten(1)
    return y.view(len(down), len(across), *x.shape[2:])


@cache
def _dft(size: int, half: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The DFT matrices of one axis: for the image, for the mirrored kernel, and the inverse.

    At these sizes they are faster than an FFT. Real signals need only `half` of one axis.
    """
    period = size + 2  # two zeros keep the circular convolution from wrapping round
    frequencies = torch.arange(period // 2 + 1 if half else period, dtype=torch.float64)
    image, kernel = (
        torch.exp(-2j * math.pi / period * torch.outer(frequencies, positions))
        for positions in (torch.arange(size), 2 - torch.arange(5))
    )
    has_mirror = (2 * frequencies % period != 0) & half
    inverse = (image.conj() * (1 + has_mirror[:, None]) / period).T.contiguous()
    return image.to(torch.cfloat), kernel.to(torch.cfloat), inverse.to(torch.cfloat)
