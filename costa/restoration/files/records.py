"""What `costa restore --json` says about a file, gathered from its planes."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from costa.restoration.figures import Figures, merged

_MOST_NAMED = 3


@dataclass
class Record:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    kernel_corrections: list[str] = field(default_factory=list)
    kernel_estimate: dict[str, Any] | None = None
    planes: list[tuple[dict[str, int], Figures]] = field(default_factory=list)  # each with its place
    volumes: bool = False  # whether each of `planes` is a volume
    spacing: tuple[float | None, ...] = (None, None, None)
    is_restored: bool = True  # False if the whole file is best left as it is

    @property
    def noun(self) -> str:
        return "volumes" if self.volumes else "planes"

    def add(self, place: dict[str, int], figures: Figures) -> None:
        if self.is_restored:
            empty = replace(figures, notes=["no pixel is measured, so it is left as it is"])
            self.planes.append((place, figures if figures.tiles else empty))

    @property
    def figures(self) -> Figures:
        return merged([figures for _, figures in self.planes])

    def facts(self) -> dict[str, Any]:
        planes = [{"place": place, **asdict(figures)} for place, figures in self.planes]
        return asdict(self.figures) | {
            "notes": [*self.kernel_corrections, *self.notes, *self._lines("notes")],
            "warnings": [*self.warnings, *self._lines("warnings")],
            "kernel_mends": self.kernel_corrections,
            "kernel_estimate": self.kernel_estimate,
            "volumes": self.volumes,
            "planes": planes if len(planes) > 1 else None,
        }

    def _lines(self, kind: str) -> list[str]:
        """Each line once, after the planes that it is about."""
        if len(self.planes) == 1:
            return getattr(self.planes[0][1], kind)
        places: dict[str, list[str]] = {}
        for place, figures in self.planes:
            for line in getattr(figures, kind):
                places.setdefault(line, []).append(" ".join(f"{axis}={n}" for axis, n in place.items()))
        return [
            f"{', '.join(names) if len(names) <= _MOST_NAMED else f'{len(names)} {self.noun}'}: {line}"
            for line, names in places.items()
        ]
