"""How an instrument took an image, in the same words and units for every format. None is what the file does not say."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Channel:
    name: str | None = None
    emission: float | None = None
    """In nanometres, as is `excitation`."""
    excitation: float | None = None
    pinhole: float | None = None
    """Its diameter in micrometres, where it stands in the instrument."""
    pinhole_airy: float | None = None
    """The same in Airy units of the emission."""
    modality: Literal["widefield", "confocal"] | None = None
    spinning_disk: bool = False


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    spacing: tuple[float | None, float | None, float | None] = (None, None, None)
    """Along Z, Y and X, in micrometres."""
    descending: bool = False
    """Whether the focus moves towards the cover slip from one plane to the next."""
    interval: float | None = None
    """Along T, in seconds."""
    numerical_aperture: float | None = None
    immersion_index: float | None = None
    magnification: float | None = None
    channels: tuple[Channel, ...] = ()
    """Along C."""
    affine: tuple[tuple[float, ...], ...] | None = None
    """4×4, from (column, row, slice, 1) to millimetres towards a patient's right, front and head."""

    @property
    def has_optics(self) -> bool:
        return bool(self.numerical_aperture) or any(channel != Channel() for channel in self.channels)

    def moved(self, to_old: np.ndarray) -> Self:
        return replace(self, affine=self.affine and tuple(map(tuple, (np.array(self.affine) @ to_old).tolist())))

    def enlarged(self, zoom: tuple[float, float], centred: bool) -> Self:
        z, y, x = self.spacing
        return replace(self.moved(to_old_pixels(zoom, centred)), spacing=(z, y and y / zoom[1], x and x / zoom[0]))


def to_old_pixels(zoom: tuple[float, float], centred: bool, origin: tuple[int, int, int] = (0, 0, 0)) -> np.ndarray:
    """4×4, from (column, row, slice, 1) of an enlarged image or region to the same of its input."""
    matrix = np.diag([1 / zoom[0], 1 / zoom[1], 1, 1])
    matrix[:2, 3] = centred * (matrix.diagonal()[:2] - 1) / 2
    matrix[:3, 3] += origin
    return matrix


def positive(value: object, factor: float | None = 1.0) -> float | None:
    """A file's number times `factor`. Files say 0, -1, NaN or nothing where they do not know."""
    try:
        number = float(value) * (factor or 0)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return float(f"{number:.12g}") if 0 < number < np.inf else None


def micrometres(unit: str) -> float | None:
    """In one `unit` of length."""
    name = unit.lower().replace("\\u00b5", "u").replace("µ", "u").replace("μ", "u").removesuffix("s")
    metric = {"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "um": 1.0, "micron": 1.0, "micrometer": 1.0, "mm": 1e3, "cm": 1e4}
    return (metric | {"m": 1e6, "meter": 1e6, "in": 25400.0, "inch": 25400.0}).get(name)


def seconds(unit: str) -> float | None:
    """In one `unit` of time."""
    short = {"ns": 1e-9, "µs": 1e-6, "usec": 1e-6, "ms": 1e-3, "msec": 1e-3}
    return (short | {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hour": 3600.0}).get(unit)


def immersion_index(medium: object) -> float | None:
    """For a file that only names the objective's medium."""
    usual = {"oil": 1.518, "glyc": 1.47, "sil": 1.406, "water": 1.333, "air": 1.0, "dry": 1.0}
    return next((index for name, index in usual.items() if str(medium).lower().startswith(name)), None)


def mode_of(words: str) -> dict[str, Any]:
    """A channel's `modality` and `spinning_disk`, from a mode such as "SpinningDiskConfocal"."""
    kind = next((kind for kind in ("confocal", "widefield") if kind in words.lower()), None)
    return {"modality": kind, "spinning_disk": "spinningdisk" in words.lower()}
