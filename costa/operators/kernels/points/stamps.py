"""The small images around point sources."""

import numpy as np
from scipy import ndimage

from costa.operators.kernels.points.finding import Peak

LOBES = 4
# A point's height over the unevenness of the flux at two widths from it.
CONTRAST = 5
# Over this ratio of signal to noise, points differ by more than their noise, and count alike.
CLEAR = 100


def overlap_of(
    image: np.ndarray, place: tuple[int, ...], radii: np.ndarray
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Where a stamp and the image overlap: in the image, and in the stamp."""
    first = np.subtract(place, radii)
    start, stop = first.clip(min=0), np.minimum(first + 2 * radii + 1, image.shape)
    return tuple(map(slice, start, stop)), tuple(map(slice, start - first, stop - first))


def stamp_at(image: np.ndarray, place: tuple[int, ...], radii: np.ndarray) -> np.ndarray:
    stamp, (outer, inner) = np.full(2 * radii + 1, np.nan, np.float32), overlap_of(image, place, radii)
    stamp[inner] = image[outer]
    return stamp


def moved(stamp: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """By Lanczos's interpolation. NaN stays where it is."""
    missing = np.isnan(stamp)
    values, weight = np.where(missing, 0, stamp), (~missing).astype(np.float32)
    for axis, by in enumerate(shift):
        offsets = np.arange(-LOBES, LOBES + 1) + by
        taps = np.sinc(offsets) * np.sinc(offsets / (LOBES + 1))
        values, weight = (
            ndimage.correlate1d(each, taps / taps.sum(), axis, mode="nearest") for each in (values, weight)
        )
    return np.where(missing | (weight < 0.5), np.nan, values / weight.clip(min=0.5))


def distance_of(radii: np.ndarray, widths: np.ndarray, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """From the centre, in widths."""
    axes = (np.arange(-r, r + 1) - c for r, c in zip(radii, np.broadcast_to(centre, len(radii)), strict=True))
    return np.sqrt(sum((grid / width) ** 2 for grid, width in zip(np.ix_(*axes), widths, strict=True)))


def centre_of(flux: np.ndarray, place: tuple[int, ...], widths: np.ndarray) -> np.ndarray:
    """The centre of the flux under a Gaussian window that follows it, from the peak's pixel."""
    radii = np.ceil(1.5 * widths).astype(int)
    stamp, centre = np.nan_to_num(stamp_at(flux, place, radii)).clip(min=0), np.zeros(len(place))
    for _ in range(12):
        weighted = stamp * np.exp(-4 * np.log(2) * distance_of(radii, widths, centre) ** 2) + 1e-30
        centre = np.array(ndimage.center_of_mass(weighted)) - radii
    return centre.clip(-1.5, 1.5)


def levelled(stamp: np.ndarray) -> np.ndarray:
    """Less the background at the rim of its focal planes, where even a widefield PSF is dark."""
    focal = stamp[len(stamp) // 2 - 1 :][:3] if stamp.ndim == 3 else stamp[None]
    radii = np.array(focal.shape[1:]) // 2
    rim = focal[:, distance_of(radii, radii) > 0.9]
    rim = rim[np.isfinite(rim)]
    if not rim.size:
        return stamp
    # Not the median, which for a few photons is a whole number.
    spread = np.abs(rim - np.median(rim))
    return stamp - rim[spread <= 3 * np.quantile(spread, 0.8)].mean()


def stands_alone(flux: np.ndarray, peak: Peak) -> bool:
    """A corner or a knot of something larger has flux on many sides."""
    widths = np.array(peak.widths[-2:])
    radii = np.ceil(2.5 * widths).astype(int)
    stamp, distance = stamp_at(flux[peak.place[:-2]], peak.place[-2:], radii), distance_of(radii, widths)
    ring = stamp[(distance > 1.5) & (distance < 2.5) & np.isfinite(stamp)]
    if not ring.size:
        return False
    low, middle, high = np.quantile(ring, [0.25, 0.5, 0.75])
    return bool(CONTRAST * max(high - low, middle / 2) < flux[peak.place])
