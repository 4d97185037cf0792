"""The number that stands for a missing pixel, in a file that does not say so."""

from collections.abc import Iterable

import numpy as np

# No measurement is so large. Programs write float32's extremes, -1e30, 1e20, or netCDF's 9.97e36.
_ABSURD = 1e19
_CUSTOMARY = (-999, -9999, -99999, -999999, -32767, -32768, -(2**31) + 1, -(2**31))
# The spread of this many distinct values tells how densely a measurement fills the range.
_NEAREST = 9


def untagged_blank(images: Iterable[np.ndarray]) -> float | None:
    """The least or the largest sample, if it is such a number, and further from the others than they spread."""
    images = [image for image in images if image.dtype.kind in "if"]
    least, most = _range(images)
    for value in (least, most):
        if np.isfinite(value) and (abs(value) >= _ABSURD or value in _CUSTOMARY):
            low, high = _range(images, without=value)
            gap = max(low - value, value - high)
            if low <= high and gap > (high - low if value in _CUSTOMARY else 1e6 * max(-low, high)):
                return value
    return None


def blank_note(blank: float) -> str:
    return f"{blank:g} is taken to mean no data, and those pixels stay as they are"


def _range(images: list[np.ndarray], without: float = np.nan) -> tuple[float, float]:
    least, most = np.inf, -np.inf
    for image in images:
        if (values := image[np.isfinite(image) & (image != np.float64(without))]).size:
            least, most = min(least, float(values.min())), max(most, float(values.max()))
    return least, most


def is_never_measured(fill: float, images: Iterable[np.ndarray]) -> bool:
    """Whether the value that pads a file stands apart from its measurements, as 0 does under a camera's offset.

    A photon counter does measure 0, and leaving its zeros out would bias the result upwards.
    """
    nearest = np.zeros(0)
    for image in images:
        distances = np.abs(np.unique(image).astype(np.float64) - fill)
        nearest = np.union1d(nearest, distances[distances > 0])[:_NEAREST]
    return bool(nearest.size and nearest[0] > nearest[-1] - nearest[0])
