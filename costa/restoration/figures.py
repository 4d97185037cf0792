"""The numbers and lines that describe a result, and the one rule by which those of its parts are merged."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

from costa.measurement.measurement import Measurement, RestorerName


@dataclass(frozen=True)
class Figures:
    """The names are keys of `costa restore --json`. The defaults are for what was left as it is."""

    restorer: RestorerName | None = None
    noise: float = 0.0
    iterations: int = 0
    tiles: int = 0
    black_box_share: float | None = None  # None where no anchor took part
    rms_bound: float | None = None
    unmeasured: dict[str, int] = field(default_factory=dict)
    photon_noise: dict[str, float] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)


def photon_noise_of(inspected: Measurement) -> dict[str, float] | None:
    """In the unit of the pixels, the variance at a value v is dark + slope·(v − background)."""
    if inspected.noise is None or not inspected.noise.grows:
        return None
    (dark, slope), span = inspected.noise.line, float(inspected.unit.span)
    background = float(inspected.unit.offset) + span * inspected.noise.background
    return {"ground": background, "dark": dark * span**2, "slope": slope * span}


def merged(parts: Sequence[Figures]) -> Figures:
    """Of blocks, channels or planes: those of the worst, but for the counts, which add up, and the mean share."""
    solved = [part for part in parts if part.iterations]
    if not solved:
        return max(parts, key=lambda part: part.tiles, default=Figures())
    shares = [part.black_box_share for part in solved if part.black_box_share is not None]
    weights = [part.tiles for part in solved if part.black_box_share is not None]
    bounds = [part.rms_bound for part in solved if part.rms_bound is not None]
    # A restorer with no anchor is named first, since it is why the stabilizer's figures are missing.
    named = next((part for part in solved if part.black_box_share is None), solved[0])
    return replace(
        max(solved, key=lambda part: part.noise),
        restorer=named.restorer,
        settings=named.settings,
        iterations=max(part.iterations for part in solved),
        tiles=sum(part.tiles for part in solved),
        black_box_share=fmean(shares, weights) if len(shares) == len(solved) else None,
        rms_bound=max(bounds) if len(bounds) == len(solved) else None,
        unmeasured=dict(sum((Counter(part.unmeasured) for part in solved), Counter())),
        notes=list(dict.fromkeys(line for part in solved for line in part.notes)),
        warnings=list(dict.fromkeys(line for part in solved for line in part.warnings)),
    )
