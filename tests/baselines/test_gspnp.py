import pytest
import torch
from deepinv.models import Denoiser

from costa.baselines.gspnp import GSPnP, load_gspnp


class Scale(Denoiser):
    """N(x) = c x, so that g(x) = ½ (1 − c)² ‖x‖²."""

    def __init__(self, c):
        super().__init__()
        self.c = c

    def forward(self, x, sigma):
        return self.c * x


def test_objective_never_rises_with_a_random_network(weights, problem):
    gspnp = load_gspnp(weights["gspnp"], iterations=6)
    values = torch.stack([state.objective for state in gspnp.iterates(*problem)])
    assert (values.diff(dim=0) <= 0).all()
    assert (values[-1] < values[0]).all()


def test_backtracking_finds_the_minimum_where_the_first_step_size_diverges(problem):
    y, physics, _, x0 = problem
    states = list(GSPnP(Scale(-2.0), lam=0.1, tolerance=1e-8).iterates(*problem))
    assert (torch.stack([state.objective for state in states]).diff(dim=0) <= 0).all()
    assert (states[-1].tau < states[0].tau / 2).all()
    tikhonov = physics.prox_l2(torch.zeros_like(x0), y, 1 / (0.1 * 9))
    # F is flat at its minimum, so its rounding hides an error in x of a few √eps.
    torch.testing.assert_close(states[-1].x, tikhonov, atol=2e-3, rtol=0)


@pytest.mark.parametrize("problem", ["blur", "super-resolution"], indirect=True)
def test_super_resolution_has_a_tighter_tolerance(problem):
    y, _, _, x0 = problem
    steps = [len(list(GSPnP(Scale(0.5), tolerance=value).iterates(*problem))) for value in (None, 1e-5, 1e-6)]
    assert steps[1] < steps[2] and steps[0] == steps[1 + (y.shape != x0.shape)]


def test_a_network_that_returns_nan_does_not_hang_the_search(problem):
    assert len(list(GSPnP(Scale(torch.nan)).iterates(*problem))) < 200
