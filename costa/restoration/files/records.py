"""What `costa restore --json` says about a file, gathered from its planes."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from costa.restoration.outcome import Outcome

_UNSOLVED = {"noise": 0.0, "iterations": 0, "tiles": 0, "black_box_share": 0.0, "rms_bound": 0.0}
_MOST_NAMED = 3


@dataclass
class Record:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    kernel_mends: list[str] = field(default_factory=list)
    kernel_estimate: dict[str, Any] | None = None
    reported: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    planes: list[dict[str, Any]] = field(default_factory=list)

    def add(self, outcome: Outcome, place: dict[str, int] | None = None) -> None:
        """Only the figures and lines are kept, so that the images can be freed."""
        facts = outcome.facts() if outcome.tiles else _UNSOLVED
        lines = {"notes": list(outcome.notes), "warnings": list(outcome.warnings)}
        self.planes.append({"place": place, **facts, "noise": outcome.noise, **lines})
        if outcome.tiles and not self.settings.get("solver"):
            self.settings = outcome.tiles[0].settings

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
            "planes": self.planes if len(self.planes) > 1 else None,
        }

    def _lines(self, kind: str) -> list[str]:
        """Each line once, after the planes that it is about."""
        if len(self.planes) == 1:
            return self.planes[0][kind]
        places: dict[str, list[str]] = {}
        for plane in self.planes:
            for line in plane[kind]:
                places.setdefault(line, []).append(" ".join(f"{axis}={n}" for axis, n in plane["place"].items()))
        return [
            f"{', '.join(names) if len(names) <= _MOST_NAMED else f'{len(names)} planes'}: {line}"
            for line, names in places.items()
        ]
