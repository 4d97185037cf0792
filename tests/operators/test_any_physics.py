from dataclasses import replace

import pytest
import torch
from deepinv import physics as dinv
from deepinv.utils import TensorList

import costa
from benchmarks.physics_cases import PHYSICS, Counter, measure_with
from costa.linalg import norm
from costa.measurement.scaled import scaled_problem
from costa.measurement.unit import extent_of_solution, find_unit
from costa.operators.adapter.dispatch import data_term
from costa.operators.iterative.spectrum import lanczos
from costa.operators.slices import Slices


def unit_of(data):
    return find_unit(extent_of_solution(data)).span


@pytest.fixture(scope="module")
def colour(photo):
    return torch.cat([photo[..., 32:64, 32:64], photo[..., 60:92, 8:40]])


@pytest.fixture(scope="module", params=PHYSICS)
def case(request, colour):
    return measure_with(PHYSICS[request.param], colour)


def test_the_prox_is_optimal_at_every_call_even_after_a_point_that_blew_up(case):
    clean, physics, y = case
    data = data_term(physics, y)
    rho = torch.tensor([2.0, 9.0]) / data.lipschitz
    prox = data.proximal(rho)
    for blown in (1.0, 1e15, torch.nan):
        prox(blown * clean)
        v = torch.rand_like(clean)
        z = prox(v)
        assert (z - v + rho.view(2, *[1] * (v.ndim - 1)) * physics.A_adjoint(physics.A(z) - y)).abs().max() < 1e-4


def test_a_rough_prox_that_is_repeated_reaches_the_exact_one(case):
    clean, physics, y = case
    data = data_term(physics, y)
    rough, exact = (each.proximal(20 / data.lipschitz) for each in (data.rough(), data))
    assert torch.allclose([rough(clean / 2) for _ in range(8)][-1], exact(clean / 2), atol=1e-3)


def test_the_unit_is_found_for_each_image(case):
    data = data_term(*case[1:])
    for units in ([1.0, 255.0], [0.01, 1e-20], [1e20, 1.0]):
        assert unit_of(data.divided(1 / torch.tensor(units))).tolist() == pytest.approx(units, rel=0.5, abs=0)
    assert (unit_of(data) == 1).all()


def test_an_odd_unit_gives_the_contrast_of_a_photograph_and_black_and_stars_keep_theirs(colour):
    stars = torch.zeros_like(colour[:1])
    stars[..., ::11, ::13] = 1
    y = torch.cat([37 * colour[:1], 0 * stars, stars])
    assert unit_of(data_term(dinv.Denoising(), y)).tolist() == pytest.approx([y.max().item() / 0.7, 1, 1])


def test_the_noise_must_suit_the_unit_of_the_data(colour):
    _, sinograms, y = measure_with(PHYSICS["Tomography, 30 angles"], colour)
    assert scaled_problem(sinograms, y, 1.5).noise.tolist() == [1.5, 1.5]
    assert scaled_problem(dinv.Denoising(), 255 * colour, 25).noise.tolist() == pytest.approx([25 / 255] * 2)
    assert scaled_problem(dinv.Denoising(), 1e-3 * colour, 0.02).noise.max() <= 0.5
    for unit, noise, message in ((1, 25, "25/255"), (255, 300, "between 0 and 255"), (0.01, -1, "between 0 and")):
        with pytest.raises(costa.CostaError, match=message):
            scaled_problem(dinv.Denoising(), unit * colour, noise)


@pytest.mark.parametrize("name", ["Inpainting, 50 %", "Demosaicing", "Pansharpening ×4", "Blur of a volume"])
@pytest.mark.parametrize("unit", [1, 255])
def test_the_noise_is_estimated_with_no_help_from_the_physics(photo, name, unit):
    _, physics, y = measure_with(replace(PHYSICS[name], noise=0.03), photo)
    for part in getattr(physics, "physics_list", [physics]):
        part.set_noise_model(dinv.ZeroNoise())
    assert scaled_problem(physics, y * unit, "auto").noise.item() == pytest.approx(0.03, rel=0.2)


def test_random_projections_need_a_level_or_a_noise_model(colour):
    _, physics, y = measure_with(PHYSICS["Compressed sensing, 25 %"], colour)
    assert scaled_problem(physics, y, "auto").noise.tolist() == pytest.approx([0.02, 0.02])
    assert data_term(physics, y).coverage[0, 3].item() == pytest.approx(0.25, abs=0.05)
    physics.set_noise_model(dinv.ZeroNoise())
    with pytest.raises(costa.CostaError, match="give its level"):
        scaled_problem(physics, y, "auto")


def test_the_parts_of_a_stack_are_weighed_by_their_noise(colour):
    physics = dinv.stack(dinv.Denoising(), dinv.Denoising())
    scaled = scaled_problem(physics, TensorList([colour, 0.5 * colour]), [0.01, 0.03])
    assert torch.allclose(scaled.data.proximal(1e5)(colour), (0.9 + 0.1 * 0.5) * colour, atol=1e-3)
    assert scaled.noise.tolist() == pytest.approx([0.01, 0.01])
    for y, noise in ((colour, 0.01), (TensorList([colour]), 0.01), (TensorList([colour, colour]), [0.01] * 3)):
        with pytest.raises(costa.CostaError, match="as many"):
            scaled_problem(physics, y, noise)


def test_a_decomposition_that_drops_what_it_does_not_see_is_not_trusted(colour):
    physics = dinv.Decolorize()
    y, v = physics.A(colour), torch.rand_like(colour)
    z = data_term(physics, y).proximal(5.0)(v)
    assert (z - v + 5 * physics.A_adjoint(physics.A(z) - y)).abs().max() < 1e-4


def test_lanczos_gives_each_images_norm_and_mean_eigenvalue():
    eigenvalues = torch.stack([torch.linspace(0, 3, 4000), (torch.arange(4000) < 1000).float(), torch.zeros(4000)])
    nodes, weights = lanczos(lambda v: eigenvalues * v, torch.ones(3, 4000))
    assert nodes[:, -1].tolist() == pytest.approx([3, 1, 0], rel=0.01)
    assert (weights * nodes).sum(1).tolist() == pytest.approx([1.5, 0.25, 0], rel=1e-3)


def smear(x, step=1):
    return 0.6 * x + 0.4 * x.roll(step, 3)


@pytest.mark.parametrize(
    ("adjoint", "message"),
    [
        (smear, "is not the adjoint"),
        (lambda y: y, "is not the adjoint"),
        (lambda y: 4 * smear(y, -1), "is 4 times the adjoint"),
        (lambda y: -smear(y, -1), "is -1 times the adjoint"),
        (lambda y: 0 * y, "zeros"),
    ],
)
def test_a_false_adjoint_is_named(colour, adjoint, message):
    with pytest.raises(costa.CostaError, match=message):
        data_term(dinv.LinearPhysics(smear, adjoint), colour)


def test_an_interpolating_backprojector_is_used_with_a_warning(colour):
    physics = dinv.Tomography(30, 32, normalize=False, adjoint_via_backprop=False)
    with pytest.warns(UserWarning, match="off the adjoint"):
        data_term(physics, physics.A(colour))


def test_slices_are_the_volumes_own():
    volumes = torch.rand(2, 3, 4, 5, 6)
    slices = Slices(volumes)
    assert torch.equal(slices.split(volumes)[6], volumes[1, :, 2])
    assert torch.equal(slices.join(slices.split(volumes)), volumes)


@pytest.mark.parametrize("name", ["Blur of a volume", "Pansharpening ×4", "MRI ×4, four coils"])
def test_an_anchor_contracts_to_an_accurate_p_in_any_unit(colour, name):
    clean, physics, y = measure_with(PHYSICS[name], colour)
    denoiser, noise, counter = costa.load_denoiser("anchor"), PHYSICS[name].noise, Counter(physics)
    anchor = costa.Anchor(denoiser, physics, y * 255, noise=255 * noise)
    p = anchor.fixed_point()
    assert counter.calls < 700 and (norm(anchor(p) - p) <= 3e-4 * (1 - anchor.kappa) * norm(p)).all()
    assert (norm(anchor(255 * clean) - p) < anchor.kappa * norm(255 * clean - p)).all()
    plain = costa.Anchor(denoiser, physics, y, noise=noise)
    assert torch.allclose(p / 255, plain.fixed_point(), atol=1e-3) and torch.allclose(anchor.sigma / 255, plain.sigma)
    assert (norm(p / 255 - clean) < 0.1 * norm(clean)).all()
