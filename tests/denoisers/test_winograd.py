import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.nn.functional import conv2d, hardswish, leaky_relu

from costa.denoisers.fast import eligibility, winograd
from costa.denoisers.fast.convolution import SWISH, conv3x3
from costa.denoisers.fast.filters import Filters

channels, sides = st.sampled_from([1, 14, 16, 25, 48, 64, 70]), st.integers(1, 23)


def plain(x, weight, slope=1.0, gain=1.0, residual=0.0):
    return gain * leaky_relu(conv2d(x, weight, padding=1), slope) + residual


def drawn(*shapes, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator) for shape in shapes]


def close(ours, theirs):
    return (ours - theirs).abs().max() <= 1e-4 * theirs.abs().max()


@pytest.mark.slow
@given(st.integers(1, 3), channels, channels, sides, sides, st.integers(1, 3))
def test_values_and_gradients_equal_those_of_conv2d(batch, inputs, outputs, height, width, threads):
    shapes = (batch, inputs, height, width), (outputs, inputs, 3, 3), (batch, outputs, 1, 1)
    x, weight, gain, residual, g = drawn(*shapes, *[(batch, outputs, height, width)] * 2, seed=height * width)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(eligibility, "LEAST_PIXELS", 1)
        patch.setattr(winograd, "_threads", lambda x: threads)
        assert eligibility.suits_winograd(x, weight)
        with torch.no_grad():
            assert close(conv3x3(x, weight, 0.1, gain, residual), plain(x, weight, 0.1, gain, residual))
            assert close(conv3x3(x, weight, SWISH, gain), gain * hardswish(plain(x, weight)))
        # With a slope, rounding could put a value on the other side of the kink.
        leaves = [each.requires_grad_() for each in (x, weight, gain, residual)]
        ours, theirs = (torch.autograd.grad(f(x, weight, 1.0, gain, residual), leaves, g) for f in (conv3x3, plain))
    assert all(map(close, ours, theirs))


def test_filters_that_are_used_twice_get_both_gradients():
    x, weight = (each.requires_grad_() for each in drawn((2, 5, 30, 31), (5, 5, 3, 3)))
    shared = Filters(weight)
    ours, theirs = conv3x3(conv3x3(x, shared), shared), plain(plain(x, weight), weight)
    assert all(map(close, *(torch.autograd.grad(each.square().sum(), (x, weight)) for each in (ours, theirs))))


def _second_derivative(f, x, weight):
    x, weight = x.clone().requires_grad_(), weight.clone().requires_grad_()
    (slope,) = torch.autograd.grad(f(x, weight).square().sum(), x, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), weight)[0]


@torch.no_grad()
def _tangent(f, x, weight):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.flip(2)), weight)).tangent


@torch.no_grad()
def _traced(f, x, weight):
    return torch.jit.trace(lambda x: f(x, weight), x, check_trace=False)(x.flip(2))


def _mapped(f, x, weight):
    return torch.vmap(lambda x: f(x, weight))(torch.stack([x, -x]))


def _jacobian(f, x, weight):
    return torch.autograd.functional.jacobian(lambda x: f(x, weight).mean((0, 2, 3)), x, vectorize=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("use", [_second_derivative, _tangent, _traced, _mapped, _jacobian])
def test_what_works_on_conv2d_works_on_it(use):
    x, weight = drawn((1, 3, 30, 31), (4, 3, 3, 3))
    assert eligibility.suits_winograd(x, weight) and close(use(conv3x3, x, weight), use(plain, x, weight))


@torch.no_grad()
def test_nan_is_not_hidden():
    x, weight = drawn((1, 3, 30, 31), (4, 3, 3, 3))
    x[..., 9, 9] = torch.nan
    assert conv3x3(x, weight, 0.1)[..., 8:11, 8:11].isnan().all()
