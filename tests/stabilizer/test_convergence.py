import math
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import costa
from costa.images.metrics import psnr
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver

pytestmark = pytest.mark.filterwarnings("ignore:the operator gave NaN")
seeds = st.integers(0, 2**31)


def at(p):
    return SimpleNamespace(fixed_point=lambda: p)


def rms(x):
    return x.flatten(1).square().mean(1).sqrt()


def lipschitz_map(seed, constant, bend):
    """p, and a map of that Lipschitz constant whose Jacobian is neither symmetric nor normal."""
    torch.manual_seed(seed)
    matrix, shift, p = torch.randn(30, 30), torch.randn(30), torch.rand(2, 1, 6, 5)
    matrix *= constant / torch.linalg.matrix_norm(matrix, 2)
    return p, lambda x: bend(x.flatten(1) @ matrix + shift).view_as(x)


@given(seeds, st.floats(-1, 3), st.sampled_from([torch.clone, torch.sin, torch.abs]))
def test_any_lipschitz_operator_converges_to_the_fixed_point_of_the_blend(seed, decades, bend):
    p, operator = lipschitz_map(seed, 10**decades, bend)
    run = costa.converge(operator, at(p))
    theta = run.theta[-1].view(2, 1, 1, 1)
    assert run.converged.all() and (run.theta.diff(dim=0) >= 0).all()
    assert (rms((1 - theta) * operator(run.x) + theta * p - run.x) < 3e-5).all()


@given(seeds, st.floats(0.1, 30))
def test_theta_rises_no_further_than_the_proof_needs(seed, constant):
    p, operator = lipschitz_map(seed, constant, torch.sin)
    theta = costa.converge(operator, at(p)).theta
    last_but_one = theta[-1] / (2 - theta[-1])  # half the odds
    assert ((theta[-1] == theta[0]) | ((1 - last_but_one) * constant > 0.88)).all()


WILD = {
    "nan": lambda x: x * math.nan,
    "one inf": lambda x: x.index_fill(3, torch.tensor([2]), math.inf),
    "random": lambda x: torch.rand_like(x),
    "noisy": lambda x: x + 0.1 * torch.randn_like(x),
    "huge": lambda x: 3e37 * torch.randn_like(x).clamp(-3, 3),
    "in place": lambda x: x.mul_(1e6).sin_(),
    "no fixed point": lambda x: torch.where(x > 0.5, -1.0, 2.0),
}


@pytest.mark.parametrize("name", WILD)
def test_wild_operators_end_near_p(name):
    p = torch.rand(2, 3, 6, 5)
    p[..., 0, 0] = 0.5
    kept = p.clone()
    run = costa.converge(WILD[name], at(p))
    assert (rms(run.x - p) < 1e-3).all() and torch.equal(p, kept)


def test_each_image_has_its_own_theta_stop_and_verdict():
    p, gain = torch.rand(3, 1, 6, 5), torch.tensor([0.5, -4, math.nan]).view(3, 1, 1, 1)
    run = costa.converge(lambda x: gain * x, at(p))
    assert run.converged.tolist() == [True, True, False] and run.non_finite.tolist() == [0, 0, 1]
    for i in range(3):
        assert torch.equal(run.x[i], costa.converge(lambda x, i=i: gain[i] * x, at(p[i : i + 1])).x[0])


def test_an_operator_that_fails_only_far_from_p_still_converges():
    p = torch.zeros(1, 1, 4, 4)
    run = costa.converge(lambda x: torch.where(x < 0.3, 1.0, math.nan), at(p))
    assert run.converged.all() and 0.1 < run.x.mean() < 0.3


def test_a_given_theta_is_held_and_a_run_that_did_not_get_there_says_so():
    p = torch.rand(1, 1, 4, 4)
    run = costa.converge(lambda x: 0.5 * x, at(p), torch.ones_like(p), theta=0.4)
    assert torch.allclose(run.x, p * 0.4 / 0.7, atol=1e-4) and torch.allclose(run.theta, torch.tensor(0.4).double())
    assert not costa.converge(lambda x: -2 * x, at(p), theta=0.1, max_iterations=30).converged.any()
    assert not costa.converge(lambda x: 0.5 * x, at(p), max_iterations=2).converged.any()


def test_rounding_is_not_taken_for_divergence():
    p, operator = lipschitz_map(0, 0.9, torch.sin)
    assert costa.converge(operator, at(p), tolerance=0).theta.unique().numel() == 1


@pytest.mark.parametrize("bad", [{"theta": 2}, {"tolerance": -1}, {"max_iterations": 0}, {"x0": torch.ones(3)}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(costa.CostaError, match=next(iter(bad))):
        costa.converge(torch.sin, at(torch.rand(1, 1, 4, 4)), **bad)


@pytest.mark.slow
def test_a_collapsing_solver_ends_above_p_in_any_unit(photo):
    m = Problem("motion:1").measure(photo[..., 24:72, 24:72], 0)
    operator = Solver("pgd", gamma=2.6, sigma=0.03).operator(costa.load_denoiser("compact"), m.data, m.noise)
    runs = []
    for unit in (1, 255):
        anchor = costa.Anchor(costa.load_denoiser("anchor"), m.physics, unit * m.y, noise=unit * m.noise)
        runs.append(costa.converge(lambda x, unit=unit: unit * operator(x / unit), anchor))
    assert runs[0].converged.all() and len(runs[0].theta) == len(runs[1].theta) < 80
    assert torch.allclose(runs[0].x, runs[1].x / 255, atol=1e-3)
    assert psnr(runs[0].x, m.clean) > psnr(anchor.fixed_point() / 255, m.clean)


def test_an_operator_that_fits_the_noise_is_held_near_p_and_one_that_knows_the_truth_is_not(photo):
    m = Problem("motion:1").measure(photo[..., :48, 24:72], 0)
    anchor = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise)
    fitting = costa.converge(lambda x: x - m.data.gradient(x), anchor)
    knowing = costa.converge(lambda x: torch.lerp(x, m.clean, 0.1), anchor)
    assert fitting.converged and fitting.theta[-1] == pytest.approx(0.8) and knowing.theta[-1] == pytest.approx(0.2)
    assert psnr(fitting.x, m.clean) > psnr(anchor.fixed_point(), m.clean) - 0.1
