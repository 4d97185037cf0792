"""What a kernel's name means. It imports no torch, so that a mistyped one is refused at once."""

import math
from typing import Literal

from costa.errors import CostaError
from costa.operators.kernels.microscope.objective import parse_optics

Kind = Literal["auto", "formula", "optics", "points", "file"]
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("gaussian", "moffat", "disc", "motion"), "formula"),
    **dict.fromkeys(("widefield", "confocal"), "optics"),
    **dict.fromkeys(("stars", "beads"), "points"),
}
_USAGE = {
    "gaussian": "a width in pixels, from 0.001 to 100, as in gaussian:1.6; or one for each of Y,X or Z,Y,X",
    "disc": "a width in pixels, from 0.001 to 100, as in disc:1.6",
    "moffat": "a full width at half height in pixels, from 0.001 to 100, and a β from 1.1 to 100, as in moffat:3,2.5",
}


def kind_of(spec: str) -> Kind:
    return "auto" if spec == "auto" else _KINDS.get(spec.partition(":")[0], "file")


def parse_formula(spec: str) -> tuple[str, list[float]]:
    name, _, text = spec.partition(":")
    if name == "motion":
        if not text.isdecimal():
            raise CostaError(f"kernel {spec!r} needs a whole number as its seed, as in motion:1")
        return name, [int(text)]
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    counts = {"gaussian": (1, 2, 3), "disc": (1,), "moffat": (2,)}[name]
    sound = len(numbers) in counts and all(1e-3 <= number <= 100 for number in numbers)
    if not sound or (name == "moffat" and numbers[1] < 1.1):
        raise CostaError(f"kernel {spec!r} needs {_USAGE[name]}")
    return name, numbers


def check_spec(spec: str) -> None:
    if (kind := kind_of(spec)) == "formula":
        parse_formula(spec)
    elif kind == "optics":
        parse_optics(spec)
