import pytest
import torch

from costa.baselines.wcrr import load_wcrr


@pytest.fixture
def regularizer(weights):
    return load_wcrr(weights["wcrr"]).regularizer.double()


def image(scale, channels=1):
    return scale * torch.randn(1, channels, 8, 9, generator=torch.Generator().manual_seed(0)).double()


@pytest.mark.parametrize("scale", [0.01, 10.0])
def test_gradient_is_that_of_the_energy_within_and_beyond_the_knots(regularizer, scale):
    x = image(scale, channels=2).requires_grad_()
    (expected,) = torch.autograd.grad(regularizer(x, 0.05).sum(), x)
    torch.testing.assert_close(regularizer.gradient(x, 0.05), expected)


def test_energy_is_the_integral_of_the_gradient_across_knots(regularizer):
    x, times = image(2.0), (torch.arange(200.0).view(-1, 1, 1, 1) + 0.5) / 200
    integral = (regularizer.gradient(times * x, 0.05) * x).sum() / 200
    torch.testing.assert_close(regularizer(x, 0.05)[0], integral, rtol=1e-3, atol=0)


def test_curvature_lies_between_minus_one_and_the_lipschitz_bound(regularizer):
    hessian = torch.autograd.functional.jacobian(lambda x: regularizer.gradient(x, 0.05), image(0.1))
    eigenvalues = torch.linalg.eigvalsh(hessian.view(72, 72))
    assert -1 <= eigenvalues[0] <= eigenvalues[-1] <= regularizer.lipschitz
    assert regularizer.slopes.min() >= -1 - 1e-4


@pytest.mark.slow
def test_objective_never_rises_and_its_gradient_vanishes(weights, problem):
    y, physics, _, x0 = problem
    wcrr = load_wcrr(weights["wcrr"], lam=0.5, sigma=0.05, iterations=80)
    points, values = zip(*wcrr.iterates(*problem), strict=True)

    def gradient(x):
        return physics.A_adjoint(physics.A(x) - y) + 0.5 * wcrr.regularizer.gradient(x, 0.05)

    assert (torch.stack(values).diff(dim=0) <= 0).all()
    assert gradient(points[-1]).norm() < 0.02 * gradient(x0).norm()
