import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from costa.linalg import dot, norm
from costa.operators.convolution.canvas import CroppedData
from costa.operators.filling import filled
from costa.solvers.photon_prox import photon_prox

seeds = st.integers(0, 2**31)


def masked(seed, scale=1, y=None):
    torch.manual_seed(seed)
    kernel, y = torch.rand(1, 1, 3, 4).double(), torch.rand(2, 3, 6, 8).double() if y is None else y
    measured = torch.rand(2, 3, 6, 8, generator=torch.Generator().manual_seed(seed)) > 0.3
    return CroppedData.around(kernel / kernel.sum(), scale, y, torch.tensor([0.02]), measured)


@given(seeds, st.integers(1, 3))
def test_with_a_mask_the_adjoint_is_exact_and_the_prox_optimal(seed, scale):
    data = masked(seed, scale)
    v, y = torch.rand_like(data.backprojection), torch.rand_like(data.y)
    assert torch.allclose(dot(data.forward(v), y), dot(v, data.adjoint(y)))
    z = data.proximal(10.0)(v)
    assert (norm(z - v + 10 * data.gradient(z)) < 0.03 * norm(z - v)).all()


def test_what_a_mask_hides_has_no_effect():
    y = torch.rand(2, 3, 6, 8).double()
    data = masked(0, y=y)
    spoiled = masked(0, y=torch.where(data.seen > 0, y, torch.nan))
    assert torch.equal(data.circular.y, spoiled.circular.y)


@given(seeds)
def test_the_photon_prox_minimizes_its_weighted_sum(seed):
    data = masked(seed)
    x = torch.rand_like(data.backprojection)
    spread = 0.1 + 2 * x
    z = photon_prox(*data.canvas, x, spread, torch.tensor([5.0]))
    variance = data.circular.forward(spread)[..., :6, :8]
    gradient = (z - x) / spread + 5 * data.adjoint((data.forward(z) - data.y) / variance)
    assert (norm(gradient) < 0.02 * norm((z - x) / spread)).all()


@pytest.mark.parametrize("photons", [False, True])
def test_gradients_through_a_prox_match_finite_differences(photons, monkeypatch):
    monkeypatch.setattr("costa.operators.iterative.implicit_solve.TOLERANCE", 1e-9)
    data = masked(1)
    x, probe, direction = torch.rand(3, *data.backprojection.shape).double()
    spread = 0.1 + x

    def value(t):
        start, rho = x + t[0] * direction, 4 + 10 * t[1:]
        return (probe * (photon_prox(*data.canvas, start, spread, rho) if photons else data.proximal(rho)(start))).sum()

    t, step = torch.zeros(2, dtype=torch.float64, requires_grad=True), 0.02 * torch.eye(2).double()
    differences = torch.stack([(value(row) - value(-row)) / 0.04 for row in step])
    assert torch.allclose(torch.autograd.grad(value(t), t)[0], differences, rtol=0.02)


@given(seeds, st.integers(1, 40), st.integers(1, 40))
def test_filling_keeps_what_was_measured_and_stays_in_its_range(seed, height, width):
    torch.manual_seed(seed)
    y, measured = 5 + torch.rand(1, 2, height, width), torch.rand(height, width) > 0.9
    measured[0, 0] = True
    result = filled(torch.where(measured, y, torch.nan), measured)
    assert torch.equal(result[..., measured], y[..., measured]) and result.min() > 4.999 and result.max() < 6.001
