"""A nonlinear physics is linearized once, near its solution."""

import pytest
import torch
from deepinv import optim
from deepinv import physics as dinv

import costa
from costa.images.metrics import psnr
from costa.linalg import dot, norm
from costa.operators.adapter.jacobian import Jacobian
from costa.operators.kernels.generated import gaussian

pytestmark = pytest.mark.filterwarnings("ignore:Complex modules", "ignore:Algorithm 1 blended", "error:the anchor's")
RESPONSES = {"saturation": lambda z: torch.tanh(1.5 * z), "absorption": lambda z: torch.exp(-2 * z), "root": torch.sqrt}


@pytest.fixture(scope="module")
def clean(photo):
    return 0.1 + 0.8 * photo[..., 32:64, 32:64]


@pytest.fixture(scope="module")
def anchor():
    return costa.load_denoiser("anchor")


def after_a_blur(response, shape=(3, 32, 32)):
    blur = dinv.BlurFFT(shape, gaussian(1.2, 7)[None, None])
    return dinv.Physics(lambda x, **_: response(blur.A(x)), dinv.GaussianNoise(0.005))


def test_the_jacobian_is_the_derivative_and_has_its_adjoint():
    matrix, (at, step), w = torch.randn(7, 7).double(), torch.randn(2, 2, 1, 3, 7).double(), torch.randn(2, 1, 3, 7)
    jacobian, w = Jacobian(lambda x: (x @ matrix).sin(), at), w.double()
    near = at + 1e-5 * step
    assert torch.allclose(jacobian.forward(near) + jacobian.intercept, (near @ matrix).sin(), atol=1e-8, rtol=0)
    assert torch.allclose(dot(jacobian.forward(step), w), dot(step, jacobian.adjoint(w)))


@pytest.mark.parametrize("name", RESPONSES)
def test_a_response_after_a_blur_costs_little_beside_the_blur_alone(clean, name):
    physics, plain = after_a_blur(RESPONSES[name]), after_a_blur(torch.clone)
    result = costa.restore(physics(clean), physics)
    assert result.noise == pytest.approx(0.005) and psnr(result.x, clean) > psnr(result.p, clean)
    assert psnr(result.x, clean) > psnr(costa.restore(plain(clean), plain).x, clean) - 2 > psnr(plain.A(clean), clean)


def test_the_anchor_is_still_a_contraction_with_p_as_its_fixed_point(clean, anchor):
    physics = after_a_blur(RESPONSES["saturation"])
    contraction = costa.Anchor(anchor, physics, physics(clean), noise=0.005)
    p, far = contraction.fixed_point(), 10 * torch.randn(2, *clean.shape)
    assert norm(contraction(p) - p) < 1e-4 * norm(p)
    assert norm(contraction(far[0]) - contraction(far[1])) <= contraction.kappa * norm(far[0] - far[1])


def test_a_composed_physics_gives_the_shape_and_any_unit_is_found(clean):
    reduction = dinv.Downsampling((3, 32, 32), gaussian(1, 5)[None, None], 2)
    physics = dinv.compose(reduction, dinv.Physics(lambda z, **_: (z / 255).square()))
    y = physics.A(255 * clean) + 0.005 * torch.randn(1, 3, 16, 16)
    y[..., 4, 4], y[..., 7, :] = torch.nan, 50
    mask = torch.arange(16)[:, None] != 7
    assert psnr(costa.restore(y.half(), physics, 0.005, mask=mask).x.float() / 255, clean) > 26


@pytest.mark.parametrize("converge", [False, True])
def test_a_solver_that_collapses_on_a_nonlinear_physics_is_saved(clean, converge):
    physics, prior = after_a_blur(torch.square), optim.PnP(costa.load_denoiser("v1c"))
    solver = optim.PGD(optim.L2(), prior, stepsize=1.5, sigma_denoiser=0.005, max_iter=40)
    y, model = physics(clean), costa.Stabilized(solver, converge=converge)
    start = y.clamp(min=0).sqrt()
    assert not psnr(solver(y, physics, init=start), clean) > 15
    assert psnr(model(y, physics, init=start), clean) > psnr(start, clean) + (3 if converge else -3)


@pytest.mark.parametrize("is_complex", [False, True])
def test_phase_retrieval_from_a_rough_start(clean, anchor, is_complex):
    grey = clean[:, :1, :12, :12]
    truth = torch.exp(3j * grey) if is_complex else grey
    physics = dinv.RandomPhaseRetrieval(6 * 144, (1, 12, 12), noise_model=dinv.GaussianNoise(0.002))
    y, start = physics(truth + 0j), truth + 0.15 * torch.randn_like(truth)

    def error(x):
        turn = (x.conj() * truth).sum()  # no measurement tells the global phase
        return norm(x * turn.sgn() - truth) / norm(start - truth)

    def step(x):
        gradient = physics.A_vjp(x + 0j, physics.A(x + 0j) - y)
        return x - 5 * (gradient if is_complex else gradient.real)

    contraction = costa.Anchor(anchor, physics, y, noise="auto", init=start)
    results = [contraction.fixed_point(), costa.converge(step, contraction).x]
    results += [costa.restore(y, physics, init=start, operator=operator).x for operator in (None, step)]
    if is_complex:
        solver = optim.PGD(optim.L2(), optim.ZeroPrior(), stepsize=5.0)
        results.append(costa.Stabilized(solver, converge=True)(y, physics, init=start))
    assert all(x.dtype == truth.dtype and error(x) < 0.25 for x in results)
    assert (costa.stabilize(step, contraction, start, 10).distance.diff(dim=0) < 1e-5).all()


def test_what_is_missing_or_does_not_fit_is_named(clean):
    retrieval, physics = dinv.RandomPhaseRetrieval(100, (1, 4, 4)), after_a_blur(torch.tanh)
    with pytest.raises(costa.CostaError, match="needs init="):
        costa.restore(torch.rand(1, 100), retrieval, 0.01)
    with pytest.raises(costa.CostaError, match="pass init="):
        costa.Stabilized(optim.PGD(optim.L2()), 0.01)(physics(clean), physics)
    with pytest.warns(UserWarning, match="misses y by"):
        costa.restore(torch.rand(1, 100), retrieval, 0.001, init=torch.rand(1, 1, 4, 4))
