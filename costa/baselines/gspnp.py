"""Gradient-step plug-and-play (Hurault, Leclaire and Papadakis, ICLR 2022)."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from deepinv.models import Denoiser, Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.baselines.objective import MIN_NOISE, misfit, per_image, total
from costa.denoisers.third_party.architectures import GradientStep
from costa.denoisers.third_party.black_box import BlackBox
from costa.denoisers.third_party.pretrained import load_pretrained

GAMMA = 0.1  # A step must lower F by (γ/τ) ‖x⁺ − x‖².
ETA = 0.9  # Otherwise τ shrinks by this factor.
MIN_STEP = 1e-6  # An image stops when λτ falls under this.
ROUNDING = 4  # The error of F, in units of its last place.


class Iterate(NamedTuple):
    x: Tensor
    z: Tensor  # x − λτ ∇g(x)
    objective: Tensor
    tau: Tensor


class GSPnP(Reconstructor):
    """Minimize F(x) = ½‖A x − y‖² + λ g(x), where g(x) = ½‖x − N(x, σ)‖² and N is `network`.

    x⁺ = prox_τf(x − λτ ∇g(x)), with τ from 1/λ by backtracking. The result is one more gradient step.
    Each image has its own τ, which deepinv's backtracking shares across a batch.

    By default λ (`lam`), σ / noise (`sigma_gain`) and the tolerance are the authors': 0.065, 2 and 1e-6 for
    super-resolution, otherwise 0.1, 1.8 and 1e-5. For Gaussian and uniform blur they take λ = 0.075.
    """

    def __init__(
        self,
        network: Denoiser,
        lam: float | None = None,
        sigma_gain: float | None = None,
        iterations: int = 400,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        self.prior = GradientStep(network)
        self.lam = lam
        self.sigma_gain = sigma_gain
        self.iterations = iterations
        self.tolerance = tolerance

    def forward(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Tensor:
        return deque(self.iterates(y, physics, noise, x0), maxlen=1)[0].z

    @torch.no_grad()
    def iterates(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Iterator[Iterate]:
        """The start, then the state after each trial step, accepted or not."""
        lam, gain, tolerance = (0.065, 2.0, 1e-6) if y.shape[-1] < x0.shape[-1] else (0.1, 1.8, 1e-5)
        tolerance = tolerance if self.tolerance is None else self.tolerance
        lam, sigma = self.lam or lam, (self.sigma_gain or gain) * max(noise, MIN_NOISE)

        def objective(x: Tensor) -> Tensor:
            residual = x - self.prior.student_grad(x, sigma)
            return misfit(x, y, physics) + lam * total(residual.square()) / 2

        x = physics.prox_l2(x0, y, 1 / lam)
        value, gradient = objective(x), self.prior.potential_grad(x, sigma)
        tau, steps = torch.full_like(value, 1 / lam), torch.zeros_like(value)
        running = steps < self.iterations
        while True:
            z = x - lam * per_image(tau, x) * gradient
            yield Iterate(x, z, value, tau)
            if not running.any():
                return
            trial = physics.prox_l2(z, y, per_image(tau, x))
            trial_value = objective(trial)
            decrease = value - trial_value
            required = GAMMA / tau * total((trial - x).square())
            accept = running & (decrease >= required)
            # At the minimum F only rounds up and down. That must not shrink τ, on which the result depends.
            stalled = decrease.abs().maximum(required) < ROUNDING * torch.finfo(x.dtype).eps * value
            running = running & (accept | ~stalled)
            # Only an accepted step can end the run: a rejected one may just have jumped the minimum.
            settled = accept & (decrease <= tolerance * value)
            tau = torch.where(running & ~accept, ETA * tau, tau)
            if accept.any():
                x, value = torch.where(per_image(accept, x), trial, x), trial_value.where(accept, value)
                gradient = self.prior.potential_grad(x, sigma)
            steps = steps + accept
            running = running & ~settled & (steps < self.iterations) & (lam * tau > MIN_STEP)


def load_gspnp(weights: str | Path | None = None, channels: int = 3, **settings: Any) -> GSPnP:
    """Around GS-DRUNet. The `settings` are those of `GSPnP`."""
    denoiser = load_pretrained("gsdrunet", weights, channels)
    # Sizes and channels are adapted inside the potential, so that ∇g is its exact gradient.
    drunet = denoiser.network.get_submodule("student_grad.model")
    network = BlackBox(drunet, denoiser.channels, takes_sigma=True, multiple=8)
    return GSPnP(network, **settings).eval()
