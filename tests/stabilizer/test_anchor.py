import pytest
import torch
from deepinv.physics import Blur, Inpainting

import costa
from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.images.metrics import psnr
from costa.linalg import norm
from costa.operators.kernels.generated import gaussian
from costa.simulation.problem import Problem


@pytest.fixture(scope="module")
def blurred(photo):
    return Problem("motion:1").measure(photo[..., 24:72, 24:72], 0)


def test_the_papers_anchor_is_the_denoiser_after_the_prox(blurred):
    denoiser, m = costa.load_denoiser("v1c"), blurred
    expected = denoiser(m.physics.prox_l2(m.x0, m.y, 7.0), 0.02)
    for settings in ({"sigma": 0.02, "rho": 7.0}, {"noise": 0.02}):
        assert torch.allclose(costa.Anchor(denoiser, m.physics, m.y, **settings)(m.x0), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["v1c", "anchor"])
@pytest.mark.parametrize("kind", ["S", "R", "D"])
def test_anchors_contract_and_p_is_as_accurate_as_stated(blurred, name, kind):
    anchor = costa.Anchor(costa.load_denoiser(name), blurred.physics, blurred.y, noise=0.02, kind=kind)
    p = anchor.fixed_point()
    assert norm(anchor(p) - p) / (1 - anchor.kappa) <= 1.5e-4 * norm(p).clamp(min=1)
    step = torch.randn(p.shape, generator=torch.Generator().manual_seed(0))
    for _ in range(20):
        step = 0.1 * step / norm(step)
        step = anchor(p + step) - anchor(p)
        assert norm(step) <= 0.1 * anchor.kappa * (1 + 1e-3)


@pytest.mark.filterwarnings("error:the anchor's fixed point")
@pytest.mark.parametrize("problem", [Problem("gaussian:1.6"), Problem("disc:3", noise=0.08)])
@pytest.mark.parametrize("tau_logit", [-9, 0, 9, None])
def test_overshoot_neither_oscillates_nor_drowns_in_rounding(photo, problem, tau_logit):
    torch.manual_seed(0)
    denoiser = costa.load_denoiser("anchor")
    if tau_logit is not None:  # with a unit step, D′ has negative eigenvalues
        denoiser = ContractiveDenoiser(ContractiveConfig(unit_step=True, rescaling="exact", start="dct"))
        denoiser.requires_grad_(False).tau_logit.fill_(tau_logit)
    m = problem.measure(photo[..., 24:72, 24:72], 0)
    anchor = costa.Anchor(denoiser, m.physics, m.y, noise=m.noise)
    p = anchor.fixed_point(3e-5, max_iterations=100)
    assert norm(anchor(p) - p) <= 5e-5 * (1 - anchor.kappa) * norm(p)


def test_hitting_the_iteration_cap_is_reported(blurred):
    anchor = costa.Anchor(costa.load_denoiser("v1c"), blurred.physics, blurred.y, noise=0.02)
    with pytest.warns(UserWarning, match="cap of 2 iterations"):
        anchor.fixed_point(max_iterations=2)


def test_p_does_not_depend_on_the_rest_of_the_batch(blurred):
    denoiser, both = costa.load_denoiser("anchor"), torch.cat([blurred.y, torch.rand_like(blurred.y)])
    together = costa.Anchor(denoiser, blurred.physics, both, noise=torch.tensor([0.02, 0.1])).fixed_point()
    assert torch.allclose(
        together[:1], costa.Anchor(denoiser, blurred.physics, blurred.y, noise=0.02).fixed_point(), atol=1e-4
    )


@pytest.mark.parametrize("noise", [0, 0.005, 0.02, 0.1])
@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("scale", [1, 3])
def test_the_default_anchor_improves_on_the_start_with_no_tuning(photo, noise, colours, scale):
    m = Problem("gaussian:1.6", scale, noise).measure(photo[:, :colours, :60, :60], 0)
    p = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=noise).fixed_point()
    assert psnr(p, m.clean) > psnr(m.x0, m.clean) + 1.5


@pytest.mark.parametrize("name", ["inpainting", "valid blur"])
@pytest.mark.slow
def test_any_linear_physics_serves(photo, name):
    torch.manual_seed(0)
    clean = photo[..., 30:62, 30:62]
    physics = Inpainting((3, 32, 32), 0.6) if name == "inpainting" else Blur(gaussian(1, 5)[None, None])
    p = costa.Anchor(costa.load_denoiser("anchor"), physics, physics.A(clean), noise=0.01).fixed_point()
    assert psnr(p, clean) > 27


def test_a_deep_denoiser_cannot_be_an_anchor(blurred):
    with pytest.raises(costa.CostaError, match="contractive"):
        costa.Anchor(costa.load_denoiser("compact"), blurred.physics, blurred.y, noise=0.02)


class Turning:
    """A contraction that is no gradient step. Momentum would make its iteration diverge."""

    kappa = 0.97

    def __call__(self, x, sigma):
        return 0.5 + self.kappa * (x - 0.5).roll(1, 3)


def test_any_denoiser_that_states_a_kappa_is_an_anchor(blurred):
    anchor = costa.Anchor(Turning(), blurred.physics, blurred.y, sigma=0.02, rho=7.0)
    p = anchor.fixed_point()
    step = Turning()(blurred.physics.prox_l2(p, blurred.y, 7.0), 0.02) - p
    assert anchor.kappa == 0.97 and norm(step) < 1e-5 * norm(p)
    with pytest.raises(costa.CostaError, match="kappa must lie"):
        costa.Anchor(type("Loose", (Turning,), {"kappa": 1})(), blurred.physics, blurred.y, noise=0.02)
