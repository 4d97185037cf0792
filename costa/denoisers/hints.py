"""What a step of the schedule knows, and a plain denoiser does not."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# The bands in which AᵀA is told: the middles of three octaves in cycles for each pixel, each cut into directions.
RINGS, ANGLES = (0.09, 0.18, 0.36), 8
# The noise level, four numbers for the spectrum of AᵀA, grey, a constant, model error, photons, no blur, and complex.
FACTS = 11


class Hints(NamedTuple):
    changes: tuple[Tensor, ...]  # the image, less what it was before the prox, and less the schedule's start
    unseen: Tensor | None  # (B or 1, C or 1, H, W): 1 where no measurement reaches
    problem: Tensor  # from `described`
    step: int
    memory: Any  # what the previous step returned beside its image
    is_complex: bool = False  # the two channels are a real part like a picture, and a small imaginary one

    def by_channel(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, "Hints"]:
        """The arguments of a step on each channel as a grey image."""

        def planes(images: Tensor) -> Tensor:
            return images.expand(*x.shape[:2], *images.shape[2:]).flatten(0, 1)[:, None]

        unseen, problem = None if self.unseen is None else planes(self.unseen), planes(self.problem[:, None])[:, 0]
        hints = self._replace(changes=tuple(map(planes, self.changes)), unseen=unseen, problem=problem)
        return planes(x), planes(sigma), hints


class ScheduledDenoiser(nn.Module):
    """A network of ours that was trained through `Schedule`, and has a `plan` for it."""

    config: Any
    plan: nn.Module
    # Whether it reads hints.
    is_guided: bool

    def step(self, x: Tensor, sigma: Tensor, hints: Hints) -> tuple[Tensor, Any]:
        """The denoised images, and a memory for the next step. σ is (B, 1, 1, 1), or a map (B, 1, H, W)."""
        raise NotImplementedError


def described(
    level: Tensor,
    coverage: Tensor,
    mtf: Tensor,
    grey: bool,
    model_error: Tensor | float = 0.0,
    photons: Tensor | float = 0.0,
    other_physics: bool = False,
    is_complex: bool = False,
) -> Tensor:
    """(B, FACTS + bands), each of a size of about 1. `level`, `model_error` and `photons` are (B,)."""
    flags = grey, 2, 2 * model_error, 3 * photons, 2 * other_physics, 2 * is_complex
    facts = torch.stack([torch.zeros_like(level) + flag for flag in flags], dim=1)
    spectrum, bands = coverage.clamp(1e-3, 1).log() + 1.5, (mtf + 1e-3).log() / 4 + 0.6
    return torch.cat([(level / 0.02).log()[:, None], spectrum, facts, bands], dim=1)


def plain_problem(sigma: Tensor, grey: bool) -> Tensor:
    level = sigma.clamp(min=1e-3)
    return described(level, level.new_ones(len(level), 4), level.new_ones(len(level), len(RINGS) * ANGLES), grey)
