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
from costa.stabilizer.convergence import settle
from costa.stabilizer.pull import FASTEST_RATE, FIRST_ODDS

pytestmark = pytest.mark.filterwarnings("ignore:the operator gave NaN")
seeds = st.integers(0, 2**31)


def at(p):
    return SimpleNamespace(fixed_point=lambda: p)


def rms(x):
    return x.flatten(1).square().mean(1).sqrt()


def never_falls_after_a_rise(theta):
    changes = theta.diff(dim=0)
    return not (((changes > 0).cumsum(0) > 0) & (changes < 0)).any()


def lipschitz_map(seed, constant, bend):
    """p, and a map of that Lipschitz constant whose Jacobian is neither symmetric nor normal."""
    torch.manual_seed(seed)
    matrix, shift, p = torch.randn(30, 30), torch.randn(30), torch.rand(2, 1, 6, 5)
    matrix *= constant / torch.linalg.matrix_norm(matrix, 2)
    return p, lambda x: bend(x.flatten(1) @ matrix + shift).view_as(x)


@given(seeds, st.floats(-1, 3), st.sampled_from([torch.clone, torch.sin, torch.abs]))
def test_any_lipschitz_operator_converges_to_the_fixed_point_of_the_blend(seed, decades, bend):
    p, operator = lipschitz_map(seed, 10**decades, bend)
    run = costa.converge(operator, at(p), max_iterations=1000)
    theta = run.theta[-1].view(2, 1, 1, 1)
    assert run.converged.all() and never_falls_after_a_rise(run.theta)
    assert (rms((1 - theta) * operator(run.x) + theta * p - run.x) < 3e-5).all()


@given(seeds, st.floats(-1, 2), seeds)
def test_no_risk_estimate_can_keep_it_from_converging(seed, decades, verdicts):
    p, operator = lipschitz_map(seed, 10**decades, torch.sin)
    generator = torch.Generator().manual_seed(verdicts)
    run = settle(operator, p, max_iterations=1000, risk_ratio=lambda *_: 0.5 + 0.7 * torch.rand(2, generator=generator))
    assert run.converged.all() and never_falls_after_a_rise(run.theta)


@given(seeds, st.floats(0.1, 300))
def test_theta_rises_no_further_than_the_proof_needs(seed, constant):
    p, operator = lipschitz_map(seed, constant, torch.sin)
    theta = costa.converge(operator, at(p), max_iterations=1000).theta[-1]
    odds_before = theta / (1 - theta) / 2
    assert (odds_before <= max(FIRST_ODDS, constant / FASTEST_RATE) + 1e-9).all()


@given(seeds, st.floats(0, 0.99), st.sampled_from([torch.clone, torch.tanh]))
def test_a_contraction_is_let_go_and_takes_at_most_twice_its_own_calls(seed, rate, bend):
    p, towards_zero = lipschitz_map(seed, rate, bend)
    x, calls = p, 1
    while (rms((new := towards_zero(x)) - x) > 1e-5).any():
        x, calls = new, calls + 1
    run = costa.converge(towards_zero, at(p))
    assert not run.theta[-1].any() and (rms(run.x - x) < 1e-4).all()
    assert len(run.theta) <= max(2 * calls, 10)


@pytest.mark.parametrize("best", [0.8, 0.5, 0.2, 1 / 17])
def test_theta_ends_where_the_risk_is_least(best):
    p, target = torch.zeros(1, 1, 4, 4), torch.ones(1, 1, 4, 4)
    truth = 0.1 * (1 - best) / (1 - 0.9 * (1 - best))  # the fixed point at that θ

    def ratio(x, other):
        return (rms(x - truth) / rms(other - truth)).square()

    assert settle(lambda x: torch.lerp(x, target, 0.1), p, risk_ratio=ratio).theta[-1] == pytest.approx(best)


def test_with_no_risk_estimate_theta_never_falls():
    p, operator = lipschitz_map(0, 0.5, torch.sin)
    assert torch.allclose(settle(operator, p).theta, torch.tensor(0.2).double())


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
    run = costa.converge(lambda x: (gain * x).sin(), at(p))
    assert run.converged.tolist() == [True, True, False] and run.non_finite.tolist() == [0, 0, 1]
    for i in range(3):
        assert torch.equal(run.x[i], costa.converge(lambda x, i=i: (gain[i] * x).sin(), at(p[i : i + 1])).x[0])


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
    assert not costa.converge(operator, at(p), tolerance=0).theta[-1].any()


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


@pytest.fixture(scope="module", params=["motion:1", "gaussian:1.6", "mri"])
def case(request, photo):
    problem = Problem(acceleration=3) if request.param == "mri" else Problem(request.param)
    m = problem.measure(photo[..., :48, 24:72], 0)
    return m, costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise)


def test_an_operator_that_fits_the_noise_is_held_near_p(case):
    m, anchor = case
    run = costa.converge(lambda x: x - m.data.gradient(x), anchor)
    assert run.converged and psnr(run.x, m.clean) > psnr(anchor.fixed_point(), m.clean) - 0.1


def test_a_weak_anchor_does_not_make_a_drifting_solver_look_good(photo):
    m = Problem("motion:1").measure(photo[..., 24:72, 24:72], 0)
    operator = Solver("pgd", gamma=2.1, sigma=0.03).operator(costa.load_denoiser("compact"), m.data, m.noise)
    anchor = costa.Anchor(costa.load_denoiser("v1c"), m.physics, m.y, noise=m.noise)
    held = [psnr(costa.converge(operator, anchor, theta=theta, tolerance=1e-4).x, m.clean) for theta in (0.5, 0.2)]
    assert psnr(costa.converge(operator, anchor).x, m.clean) > max(held) - 0.1


@pytest.mark.parametrize("rate", [0.5, 0.97, 0.995])
def test_an_operator_that_knows_more_than_y_is_let_go_however_slow(case, rate):
    m, anchor = case
    target = m.clean + 0.005 * torch.randn_like(m.clean)
    run = costa.converge(lambda x: torch.lerp(target, x, rate), anchor)
    assert run.converged and run.theta[-1] == 0 and psnr(run.x, m.clean) > psnr(target, m.clean) - 0.1


@pytest.mark.slow
def test_a_good_solver_that_fills_in_slowly_loses_nothing(photo):
    m = Problem(acceleration=3, noise=0.005).measure((photo[..., 24:72, 24:72].mean(1, keepdim=True) * 3).round(), 0)
    operator, x = Solver("pgd", sigma=0.03).operator(costa.load_denoiser("compact"), m.data, m.noise), m.x0
    for _ in range(100):
        x = operator(x)
    anchor = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise)
    assert psnr(x, m.clean) > psnr(anchor.fixed_point(), m.clean) + 1
    assert psnr(costa.converge(operator, anchor).x, m.clean) > psnr(x, m.clean) - 0.3
