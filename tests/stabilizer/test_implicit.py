import pytest
import torch
from deepinv.physics import Blur, BlurFFT, Denoising, Inpainting
from deepinv.utils import TensorList
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import costa
from costa.operators.kernels.generated import gaussian
from costa.stabilizer.implicit import gmres

KERNEL = gaussian(1, 3)[None, None].double()


class Smoothing(nn.Module):
    """A user's contraction, whose Jacobian is not symmetric."""

    kappa = 0.9

    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.randn(3).double())

    def forward(self, x, sigma):
        here, above, left = self.logits.softmax(0)
        return 0.05 + 0.9 * (here * x + above * x.roll(1, 2) + left * x.roll(1, 3).tanh())


def assert_gradients_are_finite_differences(loss, *groups, step=1e-6, within=2e-3):
    """Along a random direction in each group of tensors."""
    for group in groups:
        directions = [torch.randn_like(tensor) for tensor in group]
        gradients = torch.autograd.grad(loss(), group, materialize_grads=True)
        slope, ends = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True)), []
        with torch.no_grad():
            for move in (step, -2 * step, step):
                torch._foreach_add_(group, directions, alpha=move)
                ends.append(loss() if len(ends) < 2 else None)
        assert slope != 0 and slope.item() == pytest.approx((ends[0] - ends[1]).item() / (2 * step), rel=within)


@given(st.integers(0, 2**31), st.floats(0, 0.95))
def test_gmres_solves_each_images_own_system(seed, radius):
    torch.manual_seed(seed)
    matrices, b = torch.eye(60) - radius * torch.linalg.qr(torch.randn(3, 60, 60)).Q, torch.randn(3, 60)
    b[1] = 0
    x = gmres(lambda v: (matrices @ v[..., None])[..., 0], b, 1e-4, 300)
    assert ((matrices @ x[..., None])[..., 0] - b).norm() <= 2e-4 * b.norm() and not x[1].any()


def physics_named(name):
    blur = BlurFFT((3, 10, 10), KERNEL)
    return {
        "circular": blur,
        "valid": Blur(KERNEL),
        "holes": Inpainting((3, 10, 10), 0.7),
        "stack": blur.stack(Denoising()),
    }[name]


@pytest.mark.parametrize(
    ("name", "physics", "kind"),
    [
        pytest.param("v1c", "circular", "S", marks=pytest.mark.slow),
        pytest.param("v1c", "valid", "R", marks=pytest.mark.slow),
        ("own", "holes", "S"),
        pytest.param("own", "stack", "R", marks=pytest.mark.slow),
    ],
)
def test_p_has_the_gradients_of_finite_differences(photo, name, physics, kind):
    denoiser = Smoothing() if name == "own" else costa.load_denoiser(name).double().requires_grad_()
    clean, noise, physics = photo[..., 40:50, 40:50].double(), 0.03, physics_named(physics)
    y = physics.A(clean)
    parts = [(part + 0.03 * torch.randn_like(part)).requires_grad_() for part in ([y] if torch.is_tensor(y) else y)]
    y, noise = (parts[0], noise) if len(parts) == 1 else (TensorList(parts), [0.03, 0.06])

    def loss():
        anchor = costa.Anchor(denoiser, physics, y, noise=noise, kind=kind)
        return (anchor.fixed_point(3e-5, differentiable=True) - clean).square().sum()

    # A spline's slopes sit on their bounds, where there is no derivative.
    weights = [weight for key, weight in denoiser.named_parameters() if key != "activation.values"]
    assert_gradients_are_finite_differences(loss, parts, weights, step=1e-8, within=1e-2)


def small_problem(photo):
    clean, physics = torch.cat([photo[..., 40:50, 40:50], photo[..., :10, :10]]).double(), physics_named("circular")
    y, network, denoiser = physics.A(clean).requires_grad_(), nn.Conv2d(3, 3, 3, padding=1).double(), Smoothing()

    def operator(x):
        x = x - 2.8 * physics.A_adjoint(physics.A(x) - y)
        return x - 0.1 * network(x).tanh()

    def loss(**settings):
        anchor = costa.Anchor(denoiser, physics, y, noise=0.03)
        return (costa.converge(operator, anchor, differentiable=True, **settings).x - clean).square().sum()

    return loss, [y], list(network.parameters()), list(denoiser.parameters())


def test_converge_passes_gradients_to_y_the_black_box_and_the_anchor(photo):
    loss, *groups = small_problem(photo)
    assert_gradients_are_finite_differences(lambda: loss(tolerance=1e-9), *groups)


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_iterations(photo):
    loss, kept = small_problem(photo)[0], {}
    for iterations in (5, 100):
        sizes = kept[iterations] = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, s=sizes: s.append(t.numel()) or t, lambda t: t):
            loss(tolerance=0, max_iterations=iterations)
    assert sum(kept[5]) == sum(kept[100]) > 0


def test_gradients_are_recorded_only_when_asked_for_and_a_detached_operator_is_refused(photo):
    y = photo[..., :10, :10].double().requires_grad_()
    anchor = costa.Anchor(Smoothing(), Denoising(), y, noise=0.03)
    assert not anchor.fixed_point().requires_grad and not costa.converge(lambda x: (x + y) / 2, anchor).x.requires_grad
    with pytest.raises(costa.CostaError, match="records no gradients"):
        costa.converge(lambda x: x.detach() / 2, anchor, differentiable=True)
