"""What restoring one file gave."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from torch import Tensor

from costa.restoration.restore import Restoration


@dataclass(frozen=True)
class TileRecord:
    """A restoration without its images."""

    eta: Tensor
    theta: Tensor
    share: float
    rms_bound: float
    settings: dict[str, Any]

    @classmethod
    def of(cls, result: Restoration) -> "TileRecord":
        rms_bound = result.bound.item() / math.sqrt(result.x.numel())
        traces = result.eta[:, 0].cpu(), result.theta[:, 0].cpu()
        return cls(*traces, result.black_box_share.item(), rms_bound, result.settings)


@dataclass(frozen=True)
class Outcome:
    x: Tensor
    p: Tensor | None
    tiles: list[TileRecord]
    noise: float = 0.0  # the level that was solved at, in the unit of the pixels
    measured: Tensor | None = None  # the pixels that were used, if not all
    notes: tuple[str, ...] = ()  # what was found and dealt with
    warnings: tuple[str, ...] = ()  # what may be wrong with the result

    def facts(self) -> dict[str, Any]:
        return {
            "iterations": max(len(tile.eta) for tile in self.tiles),
            "tiles": len(self.tiles),
            "black_box_share": fmean(tile.share for tile in self.tiles),
            "rms_bound": max(tile.rms_bound for tile in self.tiles),
        }
