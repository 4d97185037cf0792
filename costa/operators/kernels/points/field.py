"""A picture of several beads or stars that was given as if it were one."""

import numpy as np

from costa.errors import CostaError

SMALLEST_SIDE, FEWEST = 32, 3
# The lobes and rings of one PSF are fainter than this share of its peak.
BRIGHT = 0.15
# How far the points must spread, in their widths. The knots of a shake lie closer.
SPREAD = 6


def _may_be_several(plane: np.ndarray) -> bool:
    """A quick test, since SciPy is slow to import: there are dark rows or columns between bright ones."""
    background = np.median(plane)
    bright = plane - background > BRIGHT * (plane.max() - background)
    return any(np.count_nonzero(np.diff(bright.any(axis), prepend=False, append=False)) > 2 for axis in (0, 1))


def average_of_field(taps: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The mean point and how many went into it, if the array's bright parts are separate points of one shape."""
    flat = taps.max(0) if taps.ndim == 3 else taps
    if min(flat.shape) < SMALLEST_SIDE or not _may_be_several(flat):
        return None
    from scipy import ndimage

    from costa.operators.kernels.points.averaging import average_points

    try:
        average = average_points(taps)
    except CostaError:
        return None
    flux = ndimage.gaussian_filter(flat, 1) - np.median(flat)
    regions, _ = ndimage.label(bright := flux > BRIGHT * flux.max())
    places = np.array([place[-2:] for place in average.places])
    held = np.setdiff1d(regions[*places.T], 0)
    spread = np.ptp(places, axis=0).max() / max(average.widths[-2:])
    # A path with knots has most of its flux between them.
    compact = [label for label in held if (regions == label).sum() < 4 * np.prod(np.hypot(average.widths[-2:], 2.4))]
    if len(compact) < FEWEST or spread < SPREAD or np.isin(regions, compact).sum() < 0.4 * bright.sum():
        return None
    return average.taps, len(places)
