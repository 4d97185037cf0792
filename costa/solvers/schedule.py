"""A short run of HQS with falling σ, as in DPIR. Our networks are trained through it."""

from typing import Any

import torch
from torch import Tensor

from costa.denoisers.hints import Hints, ScheduledDenoiser, described
from costa.measurement.noise_model import NoiseModel
from costa.measurement.white_noise import fine_grain
from costa.operators.data_term import NOISE_FLOOR, DataTerm, column
from costa.solvers.operators import Denoise
from costa.solvers.photon_prox import photon_prox

STEPS = 8
FIRST_SIGMA = 49 / 255
PRIOR_WEIGHT = 0.23
# The start errs in other ways than the network does, so a little of it helps each step of a guided schedule.
PULL = 0.1
# The schedule starts from the anchor's p, and needs it only roughly.
START_TOLERANCE = 2e-2


class Schedule:
    """The k-th call is D_σ(prox(x)) with the k-th σ and ρ. Calls past the end repeat the last.

    A guided network of ours also gets hints, and follows `photons` where they are given.
    """

    def __init__(
        self,
        denoiser: Denoise,
        data: DataTerm,
        noise: Tensor,
        steps: int | None = None,
        photons: NoiseModel | None = None,
    ) -> None:
        self.denoiser, self.data, self.photons, self.calls = denoiser, data, photons, 0
        own = denoiser if isinstance(denoiser, ScheduledDenoiser) else None
        self.guided = own if own is not None and own.is_guided else None
        self.is_complex = data.is_in_phase and data.backprojection.shape[1] == 2
        self.steps = steps or (own.config.steps if own else STEPS)
        # Noise relative to ‖A‖: for super-resolution, that is scale × noise.
        level = (noise / data.lipschitz.sqrt()).clamp(min=NOISE_FLOOR / 2 if self.guided else NOISE_FLOOR)[:, None]
        progress = torch.linspace(1, 0, self.steps, device=level.device).flip(0).to(level)
        # The few steps of a guided schedule are better spent near the end.
        first = (level / 0.02).pow(0.25).clamp(max=1) * FIRST_SIGMA / (2 if self.guided else 1)
        sigma = first.maximum(level) ** (1 - progress) * level**progress
        rho = (sigma / level) ** 2 / (PRIOR_WEIGHT * data.lipschitz[:, None])
        if own is not None:
            self.problem = self._described(level[:, 0], noise)
            stretch = (own.config.steps - 1) / max(self.steps - 1, 1)
            self.stages = [round(k * stretch) if self.steps > 1 else 0 for k in range(self.steps)]
            planned = own.plan(self.problem).to(level)
            planned = torch.stack([planned[:, stage] for stage in self.stages], dim=1)
            sigma, rho = sigma * planned[..., 0].exp(), rho * planned[..., 1].exp()
            self.mixing = planned[..., 2:] / 4
        self.sigma, self.rho = sigma.clamp(max=1), rho
        self.start: Tensor | None = None
        self.memory: Any = None

    def _described(self, level: Tensor, noise: Tensor) -> Tensor:
        data, model_error = self.data, torch.zeros_like(level)
        counted = model_error > 0 if self.photons is None else column(self.photons.slope, level).flatten() > 0
        if self.guided and data.is_blur:
            # What the level has beyond the finest grain of y is not white: compression, or a wrong kernel.
            grain = fine_grain(data.y, data.seen)
            model_error = (noise / grain.clamp(min=1e-4)).clamp(1, 20).log() * ~counted
        grey = data.backprojection.shape[1] != 3
        return described(level, data.coverage, data.mtf, grey, model_error, counted, not data.is_blur, self.is_complex)

    def __call__(self, x: Tensor) -> Tensor:
        k = min(self.calls, self.steps - 1)
        self.calls += 1
        if self.guided is None:
            return self.denoiser(self.data.proximal(self.rho[:, k])(x), self.sigma[:, k])
        data, sigma = self.data, column(self.sigma[:, k], x)
        if self.photons is not None and data.canvas is not None:
            spread = self.photons.relative_variance(x.detach())
            z, sigma = photon_prox(*data.canvas, x, spread, self.rho[:, k]), sigma * spread.mean(1, keepdim=True).sqrt()
        else:
            z = data.proximal(self.rho[:, k])(x)
        unseen, (down, right) = data.unreached, data.seam

        def rolled(image: Tensor, sign: int = 1) -> Tensor:
            return image.roll((sign * down, sign * right), (2, 3)) if down or right else image

        self.start = x if self.start is None else self.start
        changes, unseen = (rolled(z - x), rolled(z - self.start)), None if unseen is None else rolled(unseen)
        hints = Hints(changes, unseen, self.problem, self.stages[k], self.memory, self.is_complex)
        denoised, self.memory = self.guided.step(rolled(z), rolled(sigma), hints)
        new, (longer, pull) = rolled(denoised, -1), (column(each, x) for each in self.mixing[:, k].T)
        return new + longer * (new - x) + (PULL + pull) * (self.start - new)
