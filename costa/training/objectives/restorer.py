"""The end of a denoiser's schedule, on blurred pictures like users' own."""

from typing import Any

import numpy as np
from torch import Tensor

from costa.simulation.scenes import busier_corner
from costa.training import degradations
from costa.training.objectives.objective import Settings
from costa.training.objectives.schedule import ThroughSchedule
from costa.training.patches import Batch
from costa.training.problems import blurred

GREY_SHARE, PHOTON_SHARE = 0.4, 0.08


class RealProblems(ThroughSchedule):
    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        """The images of a problem are two thirds of a patch across."""
        shared = np.random.default_rng([batch["shared_seed"], 2])
        kind, scale = ("photons", 1) if shared.random() < PHOTON_SHARE else ("blurred", blurred.any_scale(shared))
        patches = degradations.clean_images(batch, 0.9 if kind == "photons" else GREY_SHARE)
        side, rngs = 2 * patches.shape[3] // 3 // scale * scale, (np.random.default_rng([s, 3]) for s in batch["seeds"])
        scenes = [(busier_corner(patch[None], side), rng) for patch, rng in zip(patches, rngs, strict=True)]
        drawn = blurred.draw(kind, scenes, scale, shared)
        if settings.denoising_weight:
            images = degradations.clean_images(batch, settings.grey_fraction)
            drawn["denoising"] = degradations.noisy_quarters(images, batch, settings.sigma_max)
        return drawn

    def loss(self, batch: Batch, step: int) -> Tensor:
        return self.error_on(blurred.pose(batch["drawn"]), batch["drawn"])
