"""What restoring one plane of a file gave."""

import math
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from torch import Tensor

from costa.restoration.solve import Restoration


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
    unmeasured: dict[str, int] = field(default_factory=dict)  # pixels that were left out, by cause
    photons: dict[str, float] | None = None  # the variance at a value v is dark + slope·(v − ground)
    kernel: Tensor | None = None

    def facts(self) -> dict[str, Any]:
        return {
            "iterations": max(len(tile.eta) for tile in self.tiles),
            "tiles": len(self.tiles),
            "black_box_share": fmean(tile.share for tile in self.tiles),
            "rms_bound": max(tile.rms_bound for tile in self.tiles),
            "unmeasured": self.unmeasured,
            "photon_noise": self.photons,
        }
