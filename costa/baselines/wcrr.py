"""Reconstruction with the weakly convex ridge regularizer."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.baselines.objective import MIN_NOISE, misfit, per_image, total
from costa.baselines.ridge import MAX_SIGMA, RidgeRegularizer
from costa.denoisers.third_party.state_dicts import State, load_network

# λ and σ / noise, from `python -m benchmarks tune_wcrr`.
BLUR, SUPER_RESOLUTION = (0.046, 4.4), (0.17, 1.2)


class WCRR(Reconstructor):
    """Minimize F(x) = ½‖A x − y‖² + λ R(x, σ) by accelerated proximal gradient steps.

    R is not convex, so a step that would raise F is dropped, and the momentum restarts.

    The authors search for λ (`lam`) and σ on each problem. The defaults are from the same search on BSD32,
    at a noise of 0.02. σ follows the noise, and λ makes up for it beyond the trained range.
    They suit motion blur; for Gaussian blur, the search gave λ = 0.075 and σ = 2.1 × noise.
    """

    def __init__(
        self,
        regularizer: RidgeRegularizer,
        lam: float | None = None,
        sigma: float | None = None,
        iterations: int = 500,
        tolerance: float = 1e-5,
    ) -> None:
        super().__init__()
        self.regularizer = regularizer
        self.lam = lam
        self.sigma = sigma
        self.iterations = iterations
        self.tolerance = tolerance

    def forward(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Tensor:
        return deque(self.iterates(y, physics, noise, x0), maxlen=1)[0][0]

    @torch.no_grad()
    def iterates(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """x and F(x), at the start and after each step."""
        noise = max(noise, MIN_NOISE)
        weight, gain = SUPER_RESOLUTION if y.shape[-1] < x0.shape[-1] else BLUR
        sigma = self.sigma or min(gain * noise, MAX_SIGMA)
        lam = self.lam or weight * (gain * noise / sigma) ** 2
        tau = 1 / (lam * max(self.regularizer.lipschitz, 1))

        def objective(x: Tensor) -> Tensor:
            return misfit(x, y, physics) + lam * self.regularizer(x, sigma)

        x, z, value = x0, x0, objective(x0)
        streak = torch.zeros_like(value)  # Steps since the last restart.
        running = torch.ones_like(value, dtype=torch.bool)
        yield x, value
        for _ in range(self.iterations):
            trial = physics.prox_l2(z - tau * lam * self.regularizer.gradient(z, sigma), y, tau)
            trial_value = objective(trial)
            accept = running & (trial_value <= value)
            previous, x = x, torch.where(per_image(accept, x), trial, x)
            value = trial_value.where(accept, value)
            yield x, value
            # A step without momentum fails only by rounding, so nothing is left to gain.
            moving = total((x - previous).square()) > self.tolerance**2 * total(x.square())
            running = running & torch.where(accept, moving, streak > 0)
            if not running.any():
                return
            z = x + per_image(streak / (streak + 3), x) * (x - previous)
            streak = (streak + 1) * accept


def load_wcrr(weights: str | Path | None = None, channels: int = 3, **settings: Any) -> WCRR:
    """WCRR from the authors' WCRR-CNN checkpoint. It is a grey model that serves any `channels`."""

    def build(state: State) -> WCRR:
        return WCRR(RidgeRegularizer.from_state(state), **settings)

    return load_network("wcrr", build, weights, url=None, file="wcrr_cnn.pth")
