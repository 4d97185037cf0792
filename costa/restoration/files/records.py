"""What `costa restore --json` says about a file, gathered from its planes."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from costa.restoration.result import Restoration

_UNSOLVED = {"noise": 0.0, "iterations": 0, "tiles": 0, "black_box_share": 0.0, "rms_bound": 0.0}
_MOST_NAMED = 3


def _figures(result: Restoration) -> dict[str, Any]:
    m, photons = result.details.inspected, None
    if m is not None and m.noise is not None and m.noise.grows:
        (dark, slope), span = m.noise.line, float(m.unit.span)
        # In the unit of the pixels, the variance at a value v is dark + slope·(v − ground).
        photons = {
            "ground": float(m.unit.offset) + span * m.noise.ground,
            "dark": dark * span**2,
            "slope": slope * span,
        }
    return {
        "noise": result.noise.item(),
        "iterations": result.iterations,
        "tiles": result.details.blocks,
        "black_box_share": result.black_box_share.item(),
        "rms_bound": result.details.rms_bound,
        "unmeasured": {} if m is None else dict(m.left_out),
        "photon_noise": photons,
        "notes": result.notes,
        "warnings": result.warnings,
    }


@dataclass
class Record:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    kernel_mends: list[str] = field(default_factory=list)
    kernel_estimate: dict[str, Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    planes: list[dict[str, Any]] = field(default_factory=list)
    volumes: bool = False  # whether each of `planes` is a volume
    spacing: tuple[float | None, ...] = (None, None, None)

    def add(self, result: Restoration | None, place: dict[str, int] | None = None) -> None:
        """Only the figures and lines are kept, so that the images can be freed. None is a plane with no data."""
        empty = {"notes": ["no pixel is measured, so it is left as it is"], "warnings": []}
        self.planes.append({"place": place, **(_UNSOLVED | empty if result is None else _figures(result))})
        if result is not None and not self.settings.get("solver"):
            self.settings = result.settings

    def facts(self) -> dict[str, Any]:
        """A stack's figures are those of its worst plane, but for the total of tiles and the mean share."""
        solved = [plane for plane in self.planes if plane["iterations"]]
        if len(self.planes) == 1:
            figures = {key: value for key, value in self.planes[0].items() if key != "place"}
        elif solved:
            figures = {key: max(plane[key] for plane in solved) for key in _UNSOLVED}
            figures["tiles"] = sum(plane["tiles"] for plane in solved)
            figures["black_box_share"] = fmean(plane["black_box_share"] for plane in solved)
        else:
            figures = _UNSOLVED
        return figures | {
            "notes": [*self.kernel_mends, *self.notes, *self._lines("notes")],
            "warnings": [*self.warnings, *self._lines("warnings")],
            "kernel_mends": self.kernel_mends,
            "kernel_estimate": self.kernel_estimate,
            "volumes": self.volumes,
            "planes": self.planes if len(self.planes) > 1 else None,
        }

    def _lines(self, kind: str) -> list[str]:
        """Each line once, after the planes that it is about."""
        if len(self.planes) == 1:
            return self.planes[0][kind]
        places: dict[str, list[str]] = {}
        several = "volumes" if self.volumes else "planes"
        for plane in self.planes:
            for line in plane[kind]:
                places.setdefault(line, []).append(" ".join(f"{axis}={n}" for axis, n in plane["place"].items()))
        return [
            f"{', '.join(names) if len(names) <= _MOST_NAMED else f'{len(names)} {several}'}: {line}"
            for line, names in places.items()
        ]
