import pytest
import torch
from torch.nn import functional

from fadelink.common.convolution import SameConv2d


@pytest.mark.parametrize("size", [(14, 14), (16, 16), (7, 9), (2, 3), (32, 5)])
def test_outputs_and_gradients_equal_a_direct_convolution_in_float64(size):
    torch.manual_seed(0)
    layer, images = SameConv2d(32, 6), torch.randn(16, 32, *size, requires_grad=True)
    inputs, upstream = (images, layer.weight, layer.bias), torch.randn(16, 6, *size)
    spectral = layer(images)
    assert "Convolution" not in spectral.grad_fn.name()
    direct = functional.conv2d(*(x.double() for x in inputs), padding=2).float()
    found, expected = ([y, *torch.autograd.grad(y, inputs, upstream)] for y in (spectral, direct))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() < 1e-5 * theirs.abs().max()


def test_bfloat16_and_evaluation_use_pytorchs_own():
    layer, images = SameConv2d(32, 6), torch.randn(16, 32, 14, 14)
    with torch.autocast("cpu", torch.bfloat16):
        assert "Convolution" in layer(images.bfloat16()).grad_fn.name()
    assert "Convolution" in layer.eval()(images).grad_fn.name()
