"""What the PSF of a microscope depends on, as `--kernel widefield:…` and `confocal:…` give it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

from costa.errors import CostaError

MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
# Excitation over emission, for the usual dyes.
STOKES_RATIO = 0.93
_RANGES = {
    "na": (0.01, 1.7, ""),
    "wavelength": (200, 2000, " nanometres"),
    "excitation": (200, 2000, " nanometres"),
    "immersion": (1, 2, f", or one of {', '.join(MEDIA)}"),
    "sample": (1, 2, f", or one of {', '.join(MEDIA)}"),
    "depth": (0, 200_000, " nanometres"),
    "direction": (-1, 1, ""),
    "pinhole": (0.05, 10, " Airy units"),
    "stretch": (0.3, 3, ""),
    "spherical": (-0.5, 0.5, " waves"),
}
_OTHER_NAMES = {"emission": "wavelength", "n": "immersion", "ni": "immersion", "ns": "sample"}
_CONFOCAL_ONLY = ("excitation", "pinhole")


@dataclass(frozen=True)
class Objective:
    """Lengths are in nanometres."""

    na: float
    wavelength: float  # of the emission
    immersion: float  # its refractive index
    sample: float  # likewise
    depth: float = 0.0  # of the focus under the cover slip
    direction: float = 1.0  # -1 if each plane is nearer the cover slip than the one before
    excitation: float | None = None  # None for widefield
    pinhole: float | None = None  # its diameter, in Airy units
    stretch: float = 1.0  # the axial scale: the PSF is this many times as long as the planes' spacing says
    spherical: float = 0.0  # Zernike's spherical aberration, in waves RMS

    @property
    def aperture(self) -> float:
        """Steeper rays do not travel in the sample."""
        return min(self.na, self.sample)

    def __str__(self) -> str:
        stated = ((each.name, value) for each in fields(self) if (value := getattr(self, each.name)) != each.default)
        return ",".join(f"{'NA' if name == 'na' else name}={value:g}" for name, value in stated)


def parse_optics(spec: str) -> dict[str, float]:
    """The values that a spec states."""
    kind, _, text = spec.partition(":")
    known = [name for name in _RANGES if kind == "confocal" or name not in _CONFOCAL_ONLY]
    stated = {}
    for item in filter(str.strip, text.split(",")):
        key, _, value = (part.strip().lower() for part in item.partition("="))
        if (name := _OTHER_NAMES.get(key, key)) not in known:
            names = ", ".join(known).replace("na,", "NA,", 1)
            raise CostaError(f"kernel {spec!r} has no setting {item.strip()!r}: it takes NAME=VALUE for {names}")
        low, high, unit = _RANGES[name]
        try:
            stated[name] = MEDIA[value] if value in MEDIA and name in ("immersion", "sample") else float(value)
        except ValueError:
            stated[name] = math.nan
        if name == "direction" and abs(stated[name]) != 1:
            raise CostaError(f"kernel {spec!r} needs a direction of 1, into the sample, or -1, towards the cover slip")
        if not low <= stated[name] <= high:
            raise CostaError(f"kernel {spec!r} needs its {key} from {low:g} to {high:g}{unit}")
    return stated


def objective_of(spec: str, recorded: Mapping[str, float | None]) -> tuple[Objective, list[str]]:
    """From the spec, then from what the file `recorded`; and the names of the values that neither gave."""
    sound = {name: v for name, v in recorded.items() if v is not None and _RANGES[name][0] <= v <= _RANGES[name][1]}
    values, kind = sound | parse_optics(spec), spec.partition(":")[0]
    if missing := [shown for shown in ("NA", "wavelength") if shown.lower() not in values]:
        raise CostaError(
            f"the file does not record its {' or '.join(missing)}: give it as in --kernel {kind}:NA=1.4,wavelength=520"
        )
    na = values["na"]
    usual = {"immersion": MEDIA["air" if na < 1 else "water" if na < 1.25 else "oil"]}
    if kind == "confocal":
        usual |= {"excitation": round(STOKES_RATIO * values["wavelength"]), "pinhole": 1.0}
    else:
        values = {name: value for name, value in values.items() if name not in _CONFOCAL_ONLY}
    assumed, values = [name for name in usual if name not in values], usual | values
    if na >= values["immersion"]:
        raise CostaError(f"an NA of {na:g} needs an immersion of a higher index than {values['immersion']:g}")
    return Objective(**{"sample": values["immersion"]} | values), assumed
