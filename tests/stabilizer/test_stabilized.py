import math
import warnings

import deepinv
import pytest
import torch
from deepinv import optim

import costa
from costa.images.metrics import psnr
from costa.linalg import norm
from costa.simulation.problem import Problem
from costa.stabilizer.solver_state import resting_state
from costa.stabilizer.stabilized import Stabilized

pytestmark = pytest.mark.filterwarnings("ignore:Algorithm 1 blended")


@pytest.fixture(scope="module")
def m(photo):
    return Problem("motion:1").measure(photo[..., 32:64, 32:64], 0)


@pytest.fixture(scope="module")
def compact():
    return costa.load_denoiser("compact")


def build(name, denoiser, steps=30, **changes):
    if name == "DPIR":
        return optim.DPIR(0.02, denoiser)
    settings = {
        "PGD": {"stepsize": 1.5, "sigma_denoiser": 0.02},
        "FISTA": {"stepsize": 1.0, "sigma_denoiser": 0.02},
        "GD": {"stepsize": 1.5, "lambda_reg": 0.15, "sigma_denoiser": 0.04},
        "PDCP": {"stepsize": 4.0, "stepsize_dual": 0.2, "sigma_denoiser": 0.04},
    }.get(name, {"stepsize": 6.0, "sigma_denoiser": 0.04})
    prior = (optim.RED if name == "GD" else optim.PnP)(denoiser)
    return getattr(optim, name)(**{"data_fidelity": optim.L2(), "prior": prior, "max_iter": steps} | settings | changes)


NAMES = ["PGD", "HQS", "ADMM", "DRS", "GD", "FISTA", "PDCP", "DPIR"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_stable_solver_is_unchanged_if_never_blended_and_loses_little_otherwise(m, compact, name):
    solver = build(name, compact)
    plain, free = solver(m.y, m.physics), Stabilized(solver, 0.02, xi=1e9)
    assert (free(m.y, m.physics) - plain).abs().max() < 1e-4 and not free.theta.any()
    assert psnr(plain, m.clean) > psnr(m.y, m.clean) + 2
    assert psnr(Stabilized(solver, 0.02)(m.y, m.physics), m.clean) > psnr(plain, m.clean) - 0.5


def sharpening(x, sigma):
    return 4 * x - 3 * x.roll(1, 2)


@pytest.mark.parametrize("name", NAMES)
def test_a_collapsing_solver_stays_bounded(m, name):
    solver = build(name, sharpening, steps=40)
    model = Stabilized(solver, 0.02)
    x = model(m.y, m.physics)
    assert not norm(solver(m.y, m.physics) - model.p) < 1e3
    assert (model.distance.diff(dim=0) < 1e-4).all() and model.theta.shape == (solver.max_iter, 1)
    assert norm(x - model.p) <= model.distance[-1] + 1e-4 and model.theta.any()


@pytest.mark.parametrize("g_first", [False, True])
@pytest.mark.parametrize("name", ["ADMM", "DRS", "PDCP", "FISTA"])
def test_the_resting_state_is_a_fixed_point_if_the_prior_agrees_with_p(m, name, g_first):
    prior = optim.Tikhonov()
    solver = build(name, None, 1, prior=prior, g_first=g_first)
    p = m.data.proximal(1.0)(torch.zeros_like(m.y))
    solver.init_iterate_fn(m.y, m.physics)
    rest = resting_state(solver, p, m.y, m.physics)
    after = solver.fixed_point.single_iteration({"est": tuple(rest)}, 0, m.y, m.physics)["est"]
    assert all(torch.allclose(one, other, atol=1e-4) for one, other in zip(rest, after, strict=True))


def shrink(x, sigma):
    return torch.lerp(x, x.mean((2, 3), keepdim=True), sigma)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("HQS", {"stepsize": [9.0, 5, 3, 1], "sigma_denoiser": [0.4, 0.3, 0.2, 0.1], "max_iter": 4}),
        ("HQS", {"prior": [optim.PnP(shrink), optim.Tikhonov()], "max_iter": 2}),
        ("HQS", {"get_output": lambda state: state["est"][1], "g_first": True}),
        ("ADMM", {"custom_init": lambda y, physics: {"est": (y, y[:, :1])}}),
        ("DRS", {"custom_init": lambda y, physics: (0 * y, 2 * y), "g_first": True}),
        ("PGD", {"custom_init": lambda y, physics: y / 2, "anderson_acceleration": True}),
        ("PGD", {"early_stop": True, "thres_conv": 1e-2}),
        ("PGD", {"prior": optim.Tikhonov(), "lambda_reg": 0.1, "stepsize": 3.0, "backtracking": True}),
        ("PGD", {"prior": optim.Tikhonov(), "lambda_reg": 0.1, "stepsize": 3e3, "backtracking": True}),
        ("PGD", {"unfold": True}),
    ],
)
def test_the_solvers_own_options_and_metrics_are_kept(m, name, changes):
    solver, y = build(name, shrink, 12, **changes), torch.cat([m.y, m.y.flip(1)])
    options = {"x_gt": m.clean.expand_as(y), "compute_metrics": True}
    plain, metrics = solver(y, m.physics, **options)
    x, ours = Stabilized(solver, 0.02, xi=math.inf, anchor="v1c")(y, m.physics, **options)
    assert (x - plain).abs().max() < 1e-4 and ours["psnr"][1] == pytest.approx(metrics["psnr"][1], abs=1e-3)


def test_a_primal_dual_solver_may_hold_the_physics_as_k(photo):
    m = Problem("gaussian:1", scale=2).measure(photo[..., 32:64, 32:64], 0)
    solver = build("PDCP", shrink, 5, K=m.physics.A, K_adjoint=m.physics.A_adjoint)
    identity, init = deepinv.physics.LinearPhysics(lambda x: x, lambda x: x), (m.x0, m.x0, 0 * m.y)
    model = Stabilized(solver, 0.02, xi=1e9)
    assert torch.allclose(model(m.y, identity, init=init), solver(m.y, identity, init=init), atol=1e-4)
    assert psnr(model.p, m.clean) > psnr(m.x0, m.clean) + 1


def test_a_solver_that_gives_nan_ends_at_p(m):
    model = Stabilized(build("ADMM", lambda x, sigma: x * math.nan, 200))
    with pytest.warns(UserWarning, match="NaN"):
        assert psnr(model(m.y, m.physics), model.p) > 40


def test_the_solver_runs_in_the_users_unit(m):
    small, large = (Stabilized(build("ADMM", sharpening, 10), 0.02 * unit)(unit * m.y, m.physics) for unit in (1, 255))
    assert torch.allclose(large / 255, small, atol=2e-3)


class OwnStep(optim.optim_iterators.PGDIteration):
    def forward(self, state, *arguments):
        return state


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Stabilized(deepinv.models.MedianFilter()), "not MedianFilter"),
        (lambda: Stabilized(optim.BaseOptim(optim.optim_iterators.OSEMIteration())), "OSEMIteration"),
        (lambda: Stabilized(build("PGD", shrink), theta=0.1), "needs converge=True"),
        (lambda: Stabilized(build("PGD", shrink), converge=True, theta=2), "theta must lie"),
        (lambda: Stabilized(optim.BaseOptim(OwnStep())), "OwnStep"),
        (lambda: Stabilized(build("PGD", shrink, DEQ=True)), "DEQ"),
        (lambda: Stabilized(build("PGD", shrink), xi=0.5), "kappa"),
        (lambda: Stabilized(build("PGD", shrink), anchor="compact"), "contractive"),
    ],
)
def test_what_cannot_be_wrapped_is_named(make, message):
    with pytest.raises(costa.CostaError, match=message):
        make()


@pytest.mark.parametrize("name", NAMES)
def test_a_collapsing_solver_converges(m, name):
    model = Stabilized(build(name, sharpening), 0.02, converge=True)
    x, metrics = model(m.y, m.physics, x_gt=m.clean, compute_metrics=True)
    assert model.converged.all() and len(metrics["residual"][0]) == len(model.theta)
    assert psnr(x, m.clean) > psnr(m.y, m.clean)


def test_a_given_theta_is_held_and_at_zero_gives_the_solvers_own_limit(m):
    solver = build("HQS", shrink, 300, sigma_denoiser=0.2)
    free, held = (Stabilized(solver, 0.02, converge=True, theta=theta) for theta in (0, 0.3))
    assert torch.allclose(free(m.y, m.physics), solver(m.y, m.physics), atol=1e-3)
    assert not torch.allclose(held(m.y, m.physics), solver(m.y, m.physics), atol=1e-3)
    assert torch.allclose(held.theta, torch.tensor(0.3).double())


def test_a_solver_that_sits_at_its_bound_is_told_the_remedy_and_one_within_it_is_not(m):
    model = Stabilized(build("HQS", lambda x, sigma: m.clean), 0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(m.y, m.physics, init=torch.zeros_like(m.y))
    with pytest.warns(UserWarning, match="blended most steps.*converge=True"):
        model(m.y, m.physics, init=model.p + 1e-3)


POSITIVE = {
    "MLEM": lambda: optim.MLEM(max_iter=300),
    "SIRT": lambda: optim.SIRT(max_iter=300),
    "MD": lambda: optim.MD(optim.bregman.NegEntropy(), optim.L2(), optim.ZeroPrior(), stepsize=1.5, max_iter=300),
    "PMD": lambda: optim.PMD(optim.bregman.BregmanL2(), optim.L2(), optim.ZeroPrior(), max_iter=300),
}


@pytest.mark.parametrize("name", POSITIVE)
def test_classical_iterations_run_as_they_are_and_are_kept_from_fitting_the_noise(photo, name):
    dark = (photo[..., 32:64, 32:64] - 0.5).clamp(min=0)  # so that p is negative in places
    m, solver = Problem("motion:1").measure(dark, 0), POSITIVE[name]()
    y = m.y.clamp(min=1e-3)
    plain, model = solver(y, m.physics), Stabilized(solver, 0.02, converge=True)
    assert psnr(Stabilized(solver, 0.02, xi=math.inf)(y, m.physics), plain.clamp(0, 1)) > 50
    x = model(y, m.physics)
    assert model.p.min() < 0 and model.converged.all()
    assert psnr(x, dark) > max(psnr(plain, dark) + 1, psnr(model.p, dark) - 0.1)


class Blurring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, x, sigma):
        return torch.lerp(x, (x.roll(1, 2) + x.roll(-1, 2)) / 2, self.weight)


@pytest.mark.parametrize("name", ["HQS", "ADMM"])
def test_a_converging_solver_has_the_gradient_of_finite_differences(m, name):
    denoiser, losses = Blurring(), []
    model = Stabilized(build(name, denoiser), 0.02, converge=True, differentiable=True)
    for weight in (0.19, 0.21, 0.2):
        denoiser.weight.data.fill_(weight)
        losses.append((model(m.y, m.physics) - m.clean).square().sum())
    losses[2].backward()
    assert any(parameter is denoiser.weight for parameter in model.parameters())
    assert denoiser.weight.grad.item() == pytest.approx((losses[1] - losses[0]).item() / 0.02, rel=0.05)


@pytest.mark.parametrize("converge", [False, True])
def test_training_without_gradients_says_why_it_cannot(m, converge, tmp_path):
    model = Stabilized(build("HQS", Blurring(), steps=3), 0.02, converge=converge)
    data = torch.utils.data.DataLoader([(m.clean[0], m.y[0])])
    trainer = deepinv.Trainer(
        model, m.physics, torch.optim.Adam(model.parameters()), data, epochs=1, save_path=None, verbose=False
    )
    with pytest.raises(costa.CostaError, match=r"not recorded.*differentiable=True"):
        trainer.train()
    x, after = model(m.y, m.physics), Blurring()
    after(x, 0).sum().backward()  # a network behind the solver still trains
    torch.save(x, tmp_path / "x.pt")
    assert after.weight.grad is not None and (torch.load(tmp_path / "x.pt").numpy() == x.numpy()).all()
