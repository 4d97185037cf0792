"""The restorer for counted light, on simulation alone."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from costa.simulation.counted.exposures import Exposure, expose
from costa.solvers.counted.canvas import smoothed
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import Restored, restore_counts
from costa.training.objectives.objective import Objective, Settings, Trials
from costa.training.patches import Batch

# For each item of a batch: one volume of about as many voxels as VOLUME patches, and PLANES patches.
VOLUME, PLANES = 8, 4
DEPTHS, ENLARGED_SHARE = (10, 16, 16, 24, 24, 40), 0.1
# The side of a cell, the error that is as good as none, and how far faint cells are made to count like bright ones.
CELL, FLAT, EVENNESS = 8, 0.05, 0.4
WHOLE_WEIGHT, FLUX_WEIGHT, DRAFT_WEIGHT = 0.6, 0.3, 0.5


def _stacked(exposures: list[Exposure], scale: int) -> dict[str, Any]:
    return {"scale": scale, "exposures": [torch.stack(each) for each in zip(*exposures, strict=True)]}


def _volume(side: int, rng: np.random.Generator) -> dict[str, Any]:
    depth = int(rng.choice(DEPTHS))
    side = 8 * max(round(side * (VOLUME / depth) ** 0.5 / 8), 2)
    return _stacked([expose((depth, side, side), rng)], 1)


def _planes(side: int, rngs: list[np.random.Generator], scale: int) -> dict[str, Any]:
    side -= side % scale
    return _stacked([expose((1, side, side), rng, scale) for rng in rngs], scale)


def _by_cell(error: Tensor) -> Tensor:
    """The RMS of each, which is never quite 0."""
    cell = (min(2, error.shape[1]), CELL, CELL)
    return (avg_pool3d(error.square()[:, None], cell, ceil_mode=True) + FLAT**2).sqrt().flatten(1)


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

    def _restored(self, drawn: dict[str, Any]) -> tuple[Restored, Tensor, Counts]:
        """The result and the clean scene, both in the unit of the counts."""
        each = Exposure(*drawn["exposures"])
        detector = Detector(each.floor, each.ground, each.dark, each.gain)
        counts = Counts(each.y, each.measured.to(each.y), each.taps, detector, drawn["scale"])
        return restore_counts(self.denoiser, counts), (each.clean - counts.floor) / counts.unit, counts

    def _loss(self, drawn: dict[str, Any]) -> Tensor:
        """Errors in units of what plain iterations change. That comes from y, so it favours no truth over another.

        The error of a whole scene is that of its brightest source, and teaches little. So each cell also counts alone.
        """
        restored, clean, counts = self._restored(drawn)
        x, start, plain, seen = map(counts.blur.crop, (restored.x, counts.start, restored.plain, counts.seen))
        guessed = (2 * seen * counts.scale**2).clamp(0.05, 1)
        usual = _by_cell(smoothed((guessed * (plain - start)).square() + 0.1).sqrt())
        weight = usual**-EVENNESS / (usual ** (1 - EVENNESS)).sum(1, keepdim=True)

        def error_of(x: Tensor) -> Tensor:
            cells = _by_cell(guessed * (x - clean))
            return ((weight * cells).sum(1) + 0.02).log() + WHOLE_WEIGHT * (
                cells.norm(dim=1) / usual.norm(dim=1) + 0.1
            ).log()

        flux = ((weight * _by_cell(smoothed(guessed * (x - clean)))).sum(1) + 0.02).log()
        return (error_of(x) + FLUX_WEIGHT * flux + DRAFT_WEIGHT * sum(map(error_of, restored.drafts[:-1]))).mean()

    def loss(self, batch: Batch, step: int) -> Tensor:
        volumes = torch.stack([self._loss(volume) for volume in batch["drawn"]["volumes"]])
        return (volumes.mean() + self._loss(batch["drawn"]["planes"])) / 2

    def trials(self, clean: Tensor, index: int) -> Trials:
        """Each scene is scored with its brightest voxel as 1."""
        side, rng = clean.shape[-1], np.random.default_rng([index, 5])
        for name, drawn in (("volume", _volume(side, rng)), *(("plane", _planes(side, [rng], 1)) for _ in range(3))):
            restored, truth, counts = self._restored(
                drawn | {"exposures": [each.to(clean.device) for each in drawn["exposures"]]}
            )
            white = truth.max().clamp(min=1)
            yield name, counts.blur.crop(restored.x) / white, truth / white
