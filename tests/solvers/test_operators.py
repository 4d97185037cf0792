import pytest
import torch

from costa.simulation.problem import Problem
from costa.solvers.equivariant import equivariant
from costa.solvers.operators import Solver


@pytest.mark.parametrize(
    ("solver", "weight"),
    [
        (Solver("pgd", gamma=0.5), 2.0),
        (Solver("admm", rho=2), 0.5),
        (Solver("red", gamma=0.8, lam=0.6), 0.3),
        (Solver("hqs", rho=2), 0.25),
        (Solver("ihqs", rho=2), 0.25),
        (Solver("ihqs", rho=2, exponents=(0.05, 0.05)), 0.25),
        (Solver("admm", rho=2, relaxation=0.4), 0.125),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_with_a_linear_denoiser_each_solver_finds_its_ridge_solution(solver, weight, photo):
    """D(x) = x/2 is the prox of ½‖x‖², so the limit minimizes f + weight·½‖x‖²; HQS returns half of that."""
    m = Problem("gaussian:1").measure(photo[..., :28, :28], 0)
    operator, x = solver.operator(lambda x, sigma: x / 2, m.data, 0.02), m.x0
    for _ in range(150):
        x = operator(x)
    image = getattr(operator, "image", lambda x: x)(x) * (2 if "hqs" in solver.name else 1)
    assert (m.data.gradient(image) + weight * image).abs().max() < 1e-4


def test_ihqs_steps_by_its_exponents_around_the_relaxed_denoiser():
    m = Problem(noise=0).measure(torch.zeros(1, 1, 4, 4), 0)
    operator = Solver("ihqs", rho=1, relaxation=0.2, exponents=(0.05, 0.1)).operator(lambda x, _: 0 * x, m.data, 0)
    operator(m.x0)
    hqs, outer, inner = 0.8 / 2, 2**-0.05, 2**-0.1
    expected = 1 - outer + outer * hqs * (1 - inner + inner * hqs)
    assert operator(m.x0 + 1).mean().item() == pytest.approx(expected)


def test_the_equivariant_wrapper_undoes_all_eight_transforms_of_a_non_square_image():
    x, seen = torch.rand(1, 3, 4, 7), set()

    def denoiser(image, sigma):
        seen.add((image.shape, *image.flatten().tolist()))
        return image * 2

    wrapped = equivariant(denoiser, seed=0)
    assert all(torch.equal(wrapped(x, 0.1), 2 * x) for _ in range(80))
    assert len(seen) == 8
