"""The restorer for counted light, on simulation alone."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from costa.simulation.counted.exposures import Exposure, expose
from costa.solvers.counted.canvas import smoothed
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import restore_counts
from costa.training.objectives.objective import Objective, Settings, Trials
from costa.training.patches import Batch

# For each item of a batch: one volume of about as many voxels as VOLUME patches, and PLANES patches.
VOLUME, PLANES = 8, 4
DEPTHS, ENLARGED_SHARE = (10, 16, 16, 24, 24, 40), 0.1
# The side of a cell, the error that is as good as none, and how far faint cells are made to count like bright ones.
CELL, FLAT, EVENNESS = 8, 0.05, 0.4
# Of the errors cell by cell, of the whole scene and in the local flux; and of a round that is not the last.
WEIGHTS, DRAFT_WEIGHT = (0.8, 1.2, 0.3), 0.5
# Once an error is this share of Richardson–Lucy's, less of it is hardly rewarded.
ENOUGH = 0.8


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


def _counts_of(drawn: dict[str, Any]) -> tuple[Counts, Tensor]:
    """With the clean scene in their unit."""
    each = Exposure(*drawn["exposures"])
    detector = Detector(each.floor, each.ground, each.dark, each.gain)
    counts = Counts(each.y, each.measured.to(each.y), each.taps, detector, drawn["scale"])
    return counts, (each.clean - counts.floor) / counts.unit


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

    def _loss(self, drawn: dict[str, Any]) -> Tensor:
        """Errors over those of Richardson–Lucy at its best stop. To fall behind that costs more than a lead gains.

        The error of a whole scene is that of its brightest source, and teaches little. So each cell also counts alone.
        """
        (counts, clean), rounds = _counts_of(drawn), list[list[Tensor]]()
        restored = restore_counts(self.denoiser, counts, rounds.append)
        x, start, plain, seen = map(counts.blur.crop, (restored.x, counts.start, restored.plain, counts.seen))
        guessed = (2 * seen * counts.scale**2).clamp(0.05, 1)
        weight = _by_cell(smoothed((guessed * (plain - start)).square() + 0.1).sqrt()) ** -EVENNESS

        def errors(x: Tensor) -> Tensor:
            cells, fluxes = _by_cell(error := guessed * (x - clean)), _by_cell(smoothed(error))
            return torch.stack([(weight * cells).sum(1), cells.norm(dim=1), (weight * fluxes).sum(1)])

        best = torch.stack([errors(stage) for stage in rounds[0]]).amin(0)

        def loss_of(x: Tensor) -> Tensor:
            return (x.new_tensor(WEIGHTS) @ ((errors(x) / best).square() + ENOUGH**2).log()).mean() / 2

        return loss_of(x) + DRAFT_WEIGHT * sum(map(loss_of, restored.drafts[:-1]))

    def loss(self, batch: Batch, step: int) -> Tensor:
        volumes = torch.stack([self._loss(volume) for volume in batch["drawn"]["volumes"]])
        return (volumes.mean() + self._loss(batch["drawn"]["planes"])) / 2

    def trials(self, clean: Tensor, index: int) -> Trials:
        """Each scene is scored with its brightest voxel as 1."""
        side, rng = clean.shape[-1], np.random.default_rng([index, 5])
        for name, drawn in (("volume", _volume(side, rng)), *(("plane", _planes(side, [rng], 1)) for _ in range(3))):
            counts, truth = _counts_of(drawn | {"exposures": [each.to(clean.device) for each in drawn["exposures"]]})
            white = truth.max().clamp(min=1)
            yield name, counts.blur.crop(restore_counts(self.denoiser, counts).x) / white, truth / white
