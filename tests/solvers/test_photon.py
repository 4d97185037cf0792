"""What holds for the restorer of photon-limited images by construction, whatever its networks have learned."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from costa.denoisers.photon.network import PhotonConfig, PhotonNetwork
from costa.operators.convolution.padded import Canvas
from costa.solvers.photon.orientation import Orientation
from costa.solvers.photon.problem import Detector, Problem
from costa.solvers.photon.restoring import Measured, Posed
from costa.solvers.photon.richardson_lucy import SHIFT, accelerated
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


def restored(network, y, psf, iterations=4, **settings):
    return Posed(Measured(y, torch.ones_like(y), psf, detector(), **settings)).learned(network, iterations)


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
    assert all(
        close(getattr(result, name), turned(getattr(expected, name))) for name in ("x", "fitted", "standard_error")
    )


@given(seeds, depths, scales, st.integers(1, 20))
def test_the_result_keeps_the_flux_and_follows_the_unit_beside_holes(seed, depth, scale, iterations):
    torch.manual_seed(seed)
    network, y, psf = untrained(), stars(1, depth, 12, 9), lopsided_psf(min(depth, 3), 5, 5)
    weight = (torch.rand_like(y) > 0.2).float()
    weight[:, 1:2] = 0
    plain = Posed(Measured(y, weight, psf, detector(), scale)).learned(network, iterations)
    other = Posed(Measured(4 * y + 100, weight, psf, detector(4, 100), scale)).learned(network, iterations)
    assert plain.standard_error.shape == (1, depth, 12 * scale, 9 * scale) and plain.standard_error.min() > 0
    assert plain.iterations == iterations and close((plain.weight * plain.fitted).sum(), (plain.weight * y).sum())
    assert close(other.x - 100, 4 * plain.x) and close(other.standard_error, 4 * plain.standard_error)
    assert plain.fitted.shape == y.shape and close(other.fitted - 100, 4 * plain.fitted)


def test_the_images_of_a_batch_get_what_they_get_alone():
    network, y, psf = untrained(), stars(4, 1, 12, 12), lopsided_psf(1, 5, 5)
    assert close(restored(network, y, psf).x, torch.cat([restored(network, each, psf).x for each in y.split(1)]))


def test_what_is_found_saturated_lies_near_the_top():
    network, y = untrained(), stars(1, 1, 16, 16)
    network.guide["saturation"].forward = lambda features, *_: (torch.full_like(features[0][:, :, None], 9), None)
    result = restored(network, y, lopsided_psf(1, 5, 5))
    assert torch.equal(result.weight == 0, y > 1000)


@given(seeds, depths, scales)
def test_any_network_stays_above_the_offset(seed, depth, scale):
    torch.manual_seed(seed)
    assert (
        unrolled(untrained(), problem_of(stars(1, depth, 12, 9), lopsided_psf(min(depth, 3), 5, 5), scale)).x.min() > 0
    )


@pytest.mark.parametrize("flux", [1e4, 3e7])
def test_a_far_star_changes_next_to_nothing(flux):
    psf, scene = lopsided_psf(1, 5, 5), torch.full((1, 1, 24, 260), 50.0)
    scene[0, 0, 12, 60] += 600
    blur, noise, network = Canvas(psf, (1, 24, 260), circular=True), 7 * torch.randn(scene.shape), untrained()
    alone = blur.forward(scene) + noise
    scene[0, 0, 12, 190] += flux
    near = [unrolled(network, problem_of(y, psf), 4).x[..., 30:90] for y in (alone, blur.forward(scene) + noise)]
    assert (near[0] - near[1]).abs().max() < 0.01 * near[0].max()


def test_the_iteration_finds_points_from_their_noiseless_blur():
    scene, psf = torch.zeros(1, 6, 16, 16), lopsided_psf(3, 5, 5)
    scene[0, 2, 5, 6], scene[0, 3, 10, 9] = 5000, 2000
    problem = problem_of(Canvas(psf, (6, 16, 16), circular=True).forward(scene), psf)
    x = accelerated(problem, problem.start, problem.y + SHIFT, SHIFT, 60)
    assert (problem.unit * problem.blur.crop(x) - scene).norm() < 0.03 * scene.norm()


def test_a_residual_that_is_far_over_the_noise_gets_the_thorough_solve():
    network, psf = PhotonNetwork(PhotonConfig((4,), (2, 2, 2), (4,))).requires_grad_(False), lopsided_psf(1, 5, 5)
    flat, sharp = torch.poisson(torch.full((1, 1, 24, 24), 30.0)), stars(1, 1, 24, 24)
    assert [restored(network, y, psf, None).iterations for y in (flat, sharp)] == [6, 18]


@pytest.mark.parametrize(
    ("output", "owner"), [("x", ("rounds", "momentum")), ("standard_error", "guide.error"), ("saturation", "guide.sat")]
)
def test_each_output_trains_its_own_weights_alone(output, owner):
    network = untrained().requires_grad_()
    estimate = unrolled(network, problem_of(stars(1, 4, 12, 12), lopsided_psf(3, 5, 5)))
    getattr(estimate, output).clamp(min=-99).square().sum().backward()
    for name, weight in network.named_parameters():
        assert (weight.grad is not None) == name.startswith(owner), name
