import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import costa
from costa.datasets.pictures import load_picture
from costa.linalg import norm
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver
from costa.stabilizer.blend import share_of_black_box
from costa.stabilizer.loop import iterate

seeds = st.integers(0, 2**31)


class Shrink:
    """A contraction about a known point."""

    kappa = 0.9

    def __init__(self, p):
        self.p, self.calls = p, 0

    def __call__(self, x):
        self.calls += 1
        return self.p + self.kappa * (x - self.p).roll(1, -1)

    def fixed_point(self):
        return self.p


def start(seed=0, batch=2):
    torch.manual_seed(seed)
    return Shrink(torch.rand(batch, 3, 6, 5)), torch.rand(batch, 3, 6, 5)


HOSTILE = {
    "expansive": lambda x: 3 * x,
    "random": lambda x: 10 * torch.randn_like(x),
    "in place": lambda x: x.mul_(-5),
    "huge": lambda x: 3e37 * torch.randn_like(x).clamp(-3, 3),
    "large": lambda x: 1e9 * x,
    "nan": lambda x: x * math.nan,
    "one inf": lambda x: x.put(torch.tensor([7]), torch.tensor([math.inf])) * 2,
}


@pytest.mark.filterwarnings("ignore:the operator gave NaN")
@pytest.mark.parametrize("name", HOSTILE)
@given(seeds)
def test_the_distance_to_p_never_grows(name, seed):
    anchor, x0 = start(seed)
    kept = x0.clone()
    run = costa.stabilize(HOSTILE[name], anchor, x0, 12)
    distances = torch.cat([norm(x0 - anchor.p).view(1, -1), run.distance])
    assert (distances[1:] <= distances[:-1] * (1 + 1e-5)).all()
    assert torch.allclose(norm(run.x - anchor.p).flatten().double(), run.distance[-1])
    assert run.eta.shape == run.theta.shape == (12, 2) and torch.equal(x0, kept)


@given(seeds, st.floats(1.01, 1e6), st.floats(0, 0.99))
def test_theta_is_the_smallest_root(seed, eta, kappa):
    torch.manual_seed(seed)
    u, v = (length * z / norm(z) for length, z in zip((eta, kappa), torch.randn(2, 1, 3).double(), strict=True))
    s = share_of_black_box(u, v, torch.tensor(1.0).double())
    assert norm(s * u + (1 - s) * v).item() == pytest.approx(1, abs=1e-9)
    larger = s + (1 - s) * torch.linspace(1e-3, 1, 50)[:, None]
    assert (norm(larger * u + (1 - larger) * v) > 1).all()


@given(seeds)
def test_without_a_root_theta_minimizes_the_norm(seed):
    torch.manual_seed(seed)
    u, v = torch.randn(2, 1, 40).double()
    s, grid = share_of_black_box(u, v, torch.tensor(0.01).double()), torch.linspace(0, 1, 101)[:, None]
    assert norm(s * u + (1 - s) * v) <= norm(grid * u + (1 - grid) * v).min() + 1e-6


def test_a_tame_operator_runs_untouched_and_the_anchor_is_not_called():
    anchor, x0 = start()
    run = costa.stabilize(lambda x: (x + anchor.p) / 2, anchor, x0, 3)
    assert anchor.calls == 0 and not run.theta.any()
    assert torch.allclose(run.eta, torch.tensor(0.5).double()) and torch.allclose(run.x, anchor.p + (x0 - anchor.p) / 8)


def test_nan_takes_the_anchors_step_in_that_image_alone_and_warns_once():
    anchor, x0 = start()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = costa.stabilize(lambda x: x * torch.tensor([math.nan, 2]).view(2, 1, 1, 1), anchor, x0, 4)
    alone = costa.stabilize(lambda x: 2 * x, Shrink(anchor.p[1:]), x0[1:], 4)
    assert len(caught) == 1 and run.non_finite.tolist() == [4, 0] and (run.theta[:, 0] == 1).all()
    assert torch.allclose(run.x[0], anchor(anchor(anchor(anchor(x0))))[0]) and torch.allclose(run.x[1:], alone.x)


def test_from_p_the_first_step_is_free_and_sets_the_radius():
    anchor, _ = start()
    run = costa.stabilize(lambda x: x + 1, anchor, anchor.p, 5)
    assert not run.eta[0].any() and not run.theta[0].any()
    assert torch.allclose(run.distance, torch.tensor(math.sqrt(90)).double())


def test_xi_and_start_set_the_level_and_the_first_blend():
    anchor, x0 = start()
    run = costa.stabilize(lambda x: 2 * x, anchor, x0, 6, xi=0.95, start=2)
    assert not run.theta[:2].any() and torch.allclose(run.eta_blended[2:], torch.tensor(0.95).double())
    with pytest.raises(costa.CostaError, match="kappa"):
        costa.stabilize(lambda x: x, anchor, x0, 1, xi=0.5)


def test_an_operator_that_reuses_its_output_buffer_is_still_bounded():
    anchor, x0 = start()
    buffer, factors = torch.empty_like(x0), iter([0.5, 9, 9])
    run = costa.stabilize(lambda x: buffer.copy_(anchor.p + next(factors) * (x - anchor.p)), anchor, x0, 3)
    assert torch.allclose(norm(run.x - anchor.p), 0.5 * norm(x0 - anchor.p))


@pytest.mark.slow
def test_pgd_with_dncnn_collapses_and_the_stabilized_run_ends_above_its_peak(real_data):
    m = Problem(str(real_data / "kernels/levin_8.npy")).measure(load_picture(real_data / "set3c/starfish.png", 96), 0)
    denoiser = costa.load_denoiser("dncnn", real_data / "weights/dncnn_sigma2_color.safetensors")
    operator = Solver("pgd", gamma=1.9).operator(denoiser, m.data, m.noise)
    anchor = costa.Anchor(costa.load_denoiser("v1c"), m.physics, m.y, sigma=0.032, rho=9.7)  # as tuned on BSD32
    vanilla = iterate(operator, m.x0, 500, p=anchor.fixed_point(), reference=m.clean).psnr
    stabilized = costa.stabilize(operator, anchor, m.x0, 500, reference=m.clean).psnr
    print(f"vanilla {vanilla.max():.2f} → {vanilla[-1, 0]:.2f} dB, stabilized {stabilized[-1, 0]:.2f} dB")
    assert vanilla[-1] < vanilla.max() - 5 and stabilized[-1] > vanilla.max()
