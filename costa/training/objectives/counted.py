"""The restorer for counted light, from end to end, on simulation alone."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from costa.simulation.counted.exposures import Exposure, expose
from costa.solvers.counted.canvas import smoothed
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import restore_counts
from costa.training.objectives.objective import Objective, Settings, Trials
from costa.training.patches import Batch

# For each item of a batch: one volume of about as many voxels as VOLUME patches, and PLANES patches.
VOLUME, PLANES = 8, 4
DEPTHS, ENLARGED_SHARE = (10, 16, 16, 24, 24, 40), 0.1
# Errors under this share of the input's count for little, so that easy scenes do not set the gradient.
ENOUGH = 2e-3
FAINT_WEIGHT, FLUX_WEIGHT = 0.6, 0.15


def _stacked(exposures: list[Exposure], scale: int) -> dict[str, Any]:
    return {"scale": scale, "exposures": [torch.stack(each) for each in zip(*exposures, strict=True)]}


def _volume(side: int, rng: np.random.Generator) -> dict[str, Any]:
    depth = int(rng.choice(DEPTHS))
    side = 8 * max(round(side * (VOLUME / depth) ** 0.5 / 8), 2)
    return _stacked([expose((depth, side, side), rng)], 1)


def _planes(side: int, rngs: list[np.random.Generator], scale: int) -> dict[str, Any]:
    side -= side % scale
    return _stacked([expose((1, side, side), rng, scale) for rng in rngs], scale)


def _log_error(error: Tensor, of_input: Tensor) -> Tensor:
    return (error.square().mean((1, 2, 3)) / (of_input.square().mean((1, 2, 3)) + 1e-12) + ENOUGH).log()


class Counted(Objective):
    kinds = ("counted",)
    uses_images = False

    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        side, shared = batch["patches"].shape[1], np.random.default_rng(batch["shared_seed"])
        scale = int(shared.choice((2, 2, 3, 4))) if shared.random() < ENLARGED_SHARE else 1
        rngs = [np.random.default_rng([seed, index]) for seed in batch["seeds"] for index in range(1, PLANES + 1)]
        volumes = [_volume(side, np.random.default_rng([seed, 0])) for seed in batch["seeds"]]
        return {"volumes": volumes, "planes": _planes(side, rngs, scale)}

    def _restored(self, drawn: dict[str, Any]) -> tuple[Tensor, Tensor, Counts]:
        """The result and the clean scene, both in the unit of the counts."""
        each = Exposure(*drawn["exposures"])
        detector = Detector(each.floor, each.ground, each.dark, each.gain)
        counts = Counts(each.y, each.measured.to(each.y), each.taps, detector, drawn["scale"])
        x = counts.blur.crop(restore_counts(self.denoiser, counts).x)
        return x, (each.clean - counts.floor) / counts.unit, counts

    def _loss(self, drawn: dict[str, Any]) -> Tensor:
        """In logarithms, as PSNR is. The weights come from y, not from the truth, so the best answer stays its mean."""
        x, clean, counts = self._restored(drawn)
        start, y, seen = (counts.blur.crop(each) for each in (counts.start, counts.y, counts.seen))
        guessed = (2 * seen * counts.scale**2).clamp(0.05, 1)
        error, of_input = guessed * (x - clean), guessed * (y - clean)
        faint, flux = (start + 3) ** -0.9, (smoothed(start) + 3) ** -0.75
        loss = _log_error(error, of_input) + FAINT_WEIGHT * _log_error(faint * error, faint * of_input)
        return (loss + FLUX_WEIGHT * _log_error(flux * smoothed(error), flux * smoothed(of_input))).mean()

    def loss(self, batch: Batch, step: int) -> Tensor:
        volumes = torch.stack([self._loss(volume) for volume in batch["drawn"]["volumes"]])
        return (volumes.mean() + self._loss(batch["drawn"]["planes"])) / 2

    def trials(self, clean: Tensor, index: int) -> Trials:
        """Each scene is scored with its brightest voxel as 1."""
        side, rng = clean.shape[-1], np.random.default_rng([index, 5])
        for name, drawn in (("volume", _volume(side, rng)), *(("plane", _planes(side, [rng], 1)) for _ in range(3))):
            x, truth, _ = self._restored(drawn | {"exposures": [each.to(clean.device) for each in drawn["exposures"]]})
            white = truth.max().clamp(min=1)
            yield name, x / white, truth / white
