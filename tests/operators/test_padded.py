"""The blur on a canvas, with one PSF or one that varies."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import conv3d, max_pool2d

from costa.boxes import box_maxima
from costa.operators.convolution.padded import LONGEST_MATRIX, WRAPPED, Canvas, smoothed
from costa.operators.convolution.varying import VaryingCanvas
from costa.operators.kernels.variation import Variation

seeds, lengths = st.integers(0, 2**31), st.integers(1, 12)


def spread(*size):
    taps = torch.rand(1, *size) ** 3 + 0.01
    return taps / taps.sum()


@given(seeds, lengths, lengths)
def test_smoothing_keeps_the_sum_and_is_its_own_adjoint(seed, height, width):
    torch.manual_seed(seed)
    a, b = torch.rand(2, 1, 2, height, width).double()
    long = smoothed(a.repeat(1, 1, 1, 1 + LONGEST_MATRIX))  # which takes the other way
    assert width < 4 or torch.allclose(long[..., : width - 3], smoothed(a)[..., : width - 3])
    assert smoothed(a).sum().item() == pytest.approx(a.sum().item())
    assert (smoothed(a) * b).sum().item() == pytest.approx((a * smoothed(b)).sum().item())


@given(seeds, st.sampled_from([1, 3]), st.sampled_from([1, 3, 5]), lengths, st.booleans())
def test_the_canvas_convolves_and_has_its_adjoint(seed, planes, side, width, circular):
    torch.manual_seed(seed)
    taps, x = spread(planes, side, 3).double(), torch.rand(1, 4, 7, width).double()
    blur = Canvas(taps, (4, 7, width), circular)
    a, b = torch.randn(2, 1, *blur.shape).double()
    assert (blur.forward(a) * b).sum().item() == pytest.approx((a * blur.adjoint(b)).sum().item())
    assert torch.allclose(blur.forward_inside(a), blur.crop(blur.forward(a)))
    assert torch.allclose(blur.adjoint_from_inside(x), blur.adjoint(blur.place(x)))
    if not circular:
        expected = conv3d(x[None], taps.flip(1, 2, 3)[None], padding=(planes // 2, side // 2, 1))[0]
        assert torch.allclose(blur.crop(blur.forward(blur.place(x))), expected, atol=3 * WRAPPED)


@pytest.mark.parametrize("name", ["forward", "adjoint", "sharpened"])
def test_the_filters_gradients_match_finite_differences(name):
    blur = Canvas(spread(1, 3, 3).double(), (1, 3, 4), circular=True)
    x = torch.rand(1, 1, 3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: smoothed(getattr(blur, name)(x)), x)


@given(seeds, lengths, st.sampled_from([1, 3, 7, 9]))
def test_box_maxima_are_those_of_pooling(seed, width, side):
    x = torch.randn(2, 5, width, generator=torch.Generator().manual_seed(seed))
    assert torch.equal(box_maxima(x, side), max_pool2d(x, side, 1, side // 2))


@given(seeds, st.sampled_from([1, 3]), lengths, st.booleans())
def test_a_varying_blur_has_its_adjoint(seed, planes, width, circular):
    torch.manual_seed(seed)
    modes = torch.cat([spread(planes, 3, 5), torch.randn(2, planes, 3, 5)]).double()
    blur = VaryingCanvas(modes, torch.randn(3, 4, 7, width).double(), circular)
    x, y = torch.randn(1, *blur.shape).double(), torch.randn(1, 4, 7, width).double()
    assert (blur.forward_inside(x) * y).sum().item() == pytest.approx((x * blur.adjoint_from_inside(y)).sum().item())


@pytest.mark.parametrize("scale", [1, 2])
def test_a_point_at_a_node_is_spread_by_that_nodes_psf_in_any_block(scale):
    psfs = torch.cat([spread(1, 3, 3) for _ in range(4)]).view(1, 2, 2, 1, 3, 3)
    variation = Variation.of(psfs, ((0, 0), (10, 30), (10, 50)))
    blur = VaryingCanvas(variation.modes, variation.weights_in((0, 25, 6), (1, 9, 9), scale))
    x = torch.zeros(1, *blur.shape)
    x[0, 0, 5 * scale, 4 * scale] = 1
    image = blur.forward(x)[0, :, 5 * scale - 1 : 5 * scale + 2, 4 * scale - 1 : 4 * scale + 2]
    assert torch.allclose(image, psfs[0, 1, 0], atol=1e-5)


def test_psfs_that_hardly_differ_are_one():
    psf = spread(1, 5, 5)
    assert (
        Variation.of(torch.stack([psf, psf + 1e-4 * torch.rand_like(psf)])[:, None], ((0, 9), (0, 0), (0, 0))) is None
    )
