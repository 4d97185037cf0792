"""What holds for the restorer of photon-limited images by construction, whatever its networks have learned."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from costa.denoisers.photon.network import PhotonConfig, PhotonNetwork
from costa.operators.convolution.padded import Canvas
from costa.solvers.photon.orientation import Orientation
from costa.solvers.photon.problem import Detector, Problem
from costa.solvers.photon.restoring import restore_photons
from costa.solvers.photon.rounds import unrolled

seeds, depths, scales = st.integers(0, 2**31), st.sampled_from([1, 4]), st.integers(1, 3)


def detector(unit=1.0, offset=0.0):
    return Detector(*torch.tensor([offset, offset + 30 * unit, 34 * unit**2, unit]).view(4, 1, 1, 1, 1))


def lopsided_psf(*size):
    psf = torch.rand(1, *size) ** 3 + 0.01
    return psf / psf.sum()


def stars(*shape):
    return torch.poisson(30.0 + 2000 * (torch.rand(shape) > 0.95))


def untrained():
    network = PhotonNetwork(PhotonConfig((4, 4), (2, 2), (4,))).requires_grad_(False)
    for unet in network.rounds:
        unet.tail.weight.normal_(0, 0.1)
    return network


def restored(network, y, psf, **settings):
    return restore_photons(network, y, torch.ones_like(y), psf, detector(), **settings)


def problem_of(y, psf, scale=1):
    blur = Canvas(psf, (y.shape[1], scale * y.shape[2], scale * y.shape[3]))
    return Problem.of(y, torch.ones_like(y), blur, detector())


def close(a, b):
    return (a - b).norm() <= 1e-3 * b.norm()


@given(seeds, depths, scales)
def test_the_operator_has_its_adjoint(seed, depth, scale):
    torch.manual_seed(seed)
    problem = problem_of(stars(1, depth, 5, 6).double(), lopsided_psf(min(depth, 3), 4, 5).double(), scale)
    x, y = torch.randn(1, *problem.blur.shape).double(), torch.randn_like(problem.y)
    assert (problem.forward(x) * y).sum().item() == pytest.approx((x * problem.adjoint(y)).sum().item())


@given(seeds, depths, scales, st.sampled_from([6, 7]), st.sampled_from([(3, 3), (4, 5), (1, 2)]))
def test_the_turned_psf_blurs_the_turned_scene_into_the_turned_image(seed, depth, scale, width, size):
    torch.manual_seed(seed)
    x, psf = torch.rand(3, depth, 6 * scale, width * scale), lopsided_psf(min(depth, 2), *size)

    def imaged(x, psf):
        return Canvas(psf, tuple(x.shape[1:]), circular=True).forward(x)[..., ::scale, ::scale]

    orientation = Orientation(imaged(x, psf))
    turned = imaged(orientation.applied(x), orientation.applied_to_psf(psf, scale))
    assert close(orientation.undone(turned), imaged(x, psf))


@given(seeds, depths, st.sampled_from([11, 14]), st.integers(0, 3), st.sets(st.integers(1, 3)))
def test_a_turned_image_gets_the_turned_result(seed, depth, width, turns, flips):
    torch.manual_seed(seed)
    network, y, psf = untrained(), stars(1, depth, 14, width), lopsided_psf(min(depth, 3), 5, 5)

    def turned(volume):
        return volume.flip(list(flips)).rot90(turns, (2, 3))

    result, expected = restored(network, turned(y), turned(psf)), restored(network, y, psf)
    assert all(close(own.float(), turned(other).float()) for own, other in zip(result, expected, strict=True))


@given(seeds, depths, scales, st.booleans())
def test_the_result_is_above_the_offset_and_follows_the_unit_beside_holes(seed, depth, scale, thorough):
    torch.manual_seed(seed)
    network, y, psf = untrained(), stars(1, depth, 12, 9), lopsided_psf(min(depth, 3), 5, 5)
    weight = (torch.rand_like(y) > 0.2).float()
    weight[:, 1:2] = 0
    plain = restore_photons(network, y, weight, psf, detector(), scale, thorough=thorough)
    other = restore_photons(network, 4 * y + 100, weight, psf, detector(4, 100), scale, thorough=thorough)
    assert plain.x.shape == (1, depth, 12 * scale, 9 * scale) and plain.x.min() > 0 and plain.standard_error.min() > 0
    assert close(other.x - 100, 4 * plain.x) and close(other.standard_error, 4 * plain.standard_error)
    assert plain.fitted.shape == y.shape and close(other.fitted - 100, 4 * plain.fitted)


def test_the_images_of_a_batch_get_what_they_get_alone():
    network, y, psf = untrained(), stars(4, 1, 12, 12), lopsided_psf(1, 5, 5)
    assert close(restored(network, y, psf).x, torch.cat([restored(network, each, psf).x for each in y.split(1)]))


def test_what_is_found_saturated_lies_near_the_top():
    network, y = untrained(), stars(1, 1, 16, 16)
    network.guide["saturation"].forward = lambda features, *_: (torch.full_like(features[:, :, :1], 9), None)
    result = restored(network, y, lopsided_psf(1, 5, 5))
    assert torch.equal(result.saturated, y > 1000)


@pytest.mark.parametrize(
    ("output", "owner"), [("x", ("rounds", "momentum")), ("standard_error", "guide.error"), ("saturation", "guide.sat")]
)
def test_each_output_trains_its_own_weights_alone(output, owner):
    network = untrained().requires_grad_()
    estimate = unrolled(network, problem_of(stars(1, 4, 12, 12), lopsided_psf(3, 5, 5)))
    getattr(estimate, output).clamp(min=-99).square().sum().backward()
    for name, weight in network.named_parameters():
        assert (weight.grad is not None) == name.startswith(owner), name
