"""Checks on numbers that several layers take from users."""

import math

from costa.errors import CostaError

# A hundred times the paper's longest run. The traces of η and θ are allocated before the first step.
MAX_ITERATIONS = 1_000_000


def check_noise_level(value: float, name: str = "sigma") -> None:
    if value > 1 and math.isfinite(value):
        raise CostaError(
            f"{name} is {value:g}, but images lie in [0, 1]: did you mean {value:g}/255 = {value / 255:.4f}?"
        )
    if not 0 <= value <= 1:
        raise CostaError(f"{name} must lie in [0, 1], not {value:g}")


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise CostaError(f"{name} must be positive, not {value}")


def check_iterations(**values: int | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value <= MAX_ITERATIONS:
            raise CostaError(f"{name} must be positive and at most {MAX_ITERATIONS:,}, not {value}")


def check_format_version(version: int, supported: int, what: str) -> None:
    if version > supported:
        raise CostaError(f"{what} has format version {version}, newer than this costa's {supported}: upgrade costa")
