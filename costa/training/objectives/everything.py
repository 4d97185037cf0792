"""The end of a denoiser's schedule, on problems of every kind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from costa.simulation.scenes import scene
from costa.training import degradations
from costa.training.objectives.objective import Settings
from costa.training.objectives.schedule import ThroughSchedule
from costa.training.patches import Batch
from costa.training.problems import blurred, physics
from costa.training.problems.scans import scan

# For each kind: its share of the batches, and how many of its scenes are grey, graphics, and slices of scans.
KINDS = {
    "blurred": (0.635, 0.42, 0.04, 0.0),
    "photons": (0.05, 0.9, 0.0, 0.0),
    "lights": (0.015, 0.3, 0.0, 0.0),
    "noisy": (0.075, 0.25, 0.22, 0.0),
    "holes": (0.04, 0.3, 0.04, 0.0),
    "mosaic": (0.04, 0.0, 0.02, 0.0),
    "projections": (0.015, 0.75, 0.03, 0.0),
    "single_pixel": (0.025, 0.8, 0.03, 0.0),
    "tomography": (0.04, 1.0, 0.05, 0.3),
    "mri": (0.065, 1.0, 0.05, 0.6),
}
# The sides of problems, in sixths of a patch. Only large ones show what travels far, so a few batches have those.
SIDES, SIDE_SHARES = (2, 3, 4, 6), (0.32, 0.48, 0.15, 0.05)
DENOISED_SHARE = 0.25


def _side(kind: str, patch: int, shared: np.random.Generator) -> tuple[int, float]:
    """And the share of the batch that has as many pixels at that side as all of it at the least."""
    sixths = int(shared.choice(SIDES, p=SIDE_SHARES))
    sixths = SIDES[0] if kind in ("tomography", "single_pixel") else sixths
    side = max(patch * sixths // 24 * 4, 12)
    return 2 ** (side.bit_length() - 1) if kind == "single_pixel" else side, (SIDES[0] / sixths) ** 2


class Everything(ThroughSchedule):
    @dataclass(frozen=True)
    class Options:
        """Args:
        scans: Folders of slices, or files of volumes, for MRI and tomography. Without them, photographs serve.
        """

        scans: tuple[str, ...] = ()

    @property
    def own_data(self) -> tuple[str, ...]:
        return self.settings.options.scans

    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        shared, scans = np.random.default_rng([batch["shared_seed"], 2]), settings.options.scans
        kind = str(shared.choice(list(KINDS), p=[shares[0] for shares in KINDS.values()]))
        (_, grey_share, graphics_share, scans_share), patches = KINDS[kind], degradations.clean_images(batch, 0)
        (side, share), grey = _side(kind, patches.shape[3], shared), shared.random() < grey_share
        scale, scenes = blurred.any_scale(shared) if kind in ("blurred", "lights") else 1, []
        for patch, seed in zip(patches[: max(round(share * len(patches)), 1)], batch["seeds"], strict=False):
            rng = np.random.default_rng([seed, 3])
            if scans and rng.random() < scans_share:
                scenes.append((scan(scans, side, rng), rng))
            else:
                x = scene(patch[None].expand(-1, 3, -1, -1), side - side % scale, rng, graphics_share)
                scenes.append((x.mean(1, keepdim=True) if grey else x, rng))
        is_blur = kind in blurred.KINDS
        drawn = blurred.draw(kind, scenes, scale, shared) if is_blur else physics.draw(kind, scenes, shared)
        if settings.denoising_weight and shared.random() < DENOISED_SHARE:
            images = degradations.clean_images(batch, settings.grey_fraction)[..., : 2 * side // 3, : 2 * side // 3]
            drawn["denoising"] = degradations.noisy_quarters(images, batch, settings.sigma_max)
        return drawn

    def loss(self, batch: Batch, step: int) -> Tensor:
        drawn = batch["drawn"]
        return self.error_on(physics.pose(drawn) if "physics" in drawn else blurred.pose(drawn), drawn)
