"""The point sources of an image, centred to a fraction of a pixel, freed of their neighbours, and averaged."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from costa.errors import CostaError
from costa.operators.kernels.denoising import without_noise
from costa.operators.kernels.points.finding import Peak, above_background, alike, find_peaks, white_noise

MOST_POINTS, MOST_VOXELS = 100, 30_000_000
# The kernel's radius, in widths at half height.
RADIUS = 5
ROUNDS = 3
# The share of a core's norm that may differ from the average, beyond its noise.
MISFIT = 0.15
# A point's height over the unevenness of the flux at two widths from it.
CONTRAST = 5
# Over this ratio of signal to noise, points differ by more than their noise, and count alike.
CLEAR = 100
LOBES = 4
_NO_POINTS = "it has no point of light that is clear of the noise, its neighbours and the top of the range"


@dataclass(frozen=True)
class Average:
    taps: np.ndarray  # odd sides; sums to 1
    places: list[tuple[int, ...]]  # of the points that went into it
    widths: tuple[float, ...]  # at half height, in pixels
    noise: float  # before it was smoothed, as a share of the peak


def _cut(image: np.ndarray, place: tuple[int, ...], radii: np.ndarray) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Where a stamp and the image overlap: in the image, and in the stamp."""
    first = np.subtract(place, radii)
    start, stop = first.clip(min=0), np.minimum(first + 2 * radii + 1, image.shape)
    return tuple(map(slice, start, stop)), tuple(map(slice, start - first, stop - first))


def _stamp(image: np.ndarray, place: tuple[int, ...], radii: np.ndarray) -> np.ndarray:
    stamp, (outer, inner) = np.full(2 * radii + 1, np.nan, np.float32), _cut(image, place, radii)
    stamp[inner] = image[outer]
    return stamp


def _moved(stamp: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """By Lanczos's interpolation. NaN stays where it is."""
    missing = np.isnan(stamp)
    moved, weight = np.where(missing, 0, stamp), (~missing).astype(np.float32)
    for axis, by in enumerate(shift):
        offsets = np.arange(-LOBES, LOBES + 1) + by
        taps = np.sinc(offsets) * np.sinc(offsets / (LOBES + 1))
        moved, weight = (ndimage.correlate1d(each, taps / taps.sum(), axis, mode="nearest") for each in (moved, weight))
    return np.where(missing | (weight < 0.5), np.nan, moved / weight.clip(min=0.5))


def _distance(radii: np.ndarray, widths: np.ndarray, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """From the centre, in widths."""
    axes = (np.arange(-r, r + 1) - c for r, c in zip(radii, np.broadcast_to(centre, len(radii)), strict=True))
    return np.sqrt(sum((grid / width) ** 2 for grid, width in zip(np.ix_(*axes), widths, strict=True)))


def _offset(flux: np.ndarray, place: tuple[int, ...], widths: np.ndarray) -> np.ndarray:
    """The centre of the flux under a Gaussian window that follows it, from the peak's pixel."""
    radii = np.ceil(1.5 * widths).astype(int)
    stamp, centre = np.nan_to_num(_stamp(flux, place, radii)).clip(min=0), np.zeros(len(place))
    for _ in range(12):
        weighted = stamp * np.exp(-4 * np.log(2) * _distance(radii, widths, centre) ** 2) + 1e-30
        centre = np.array(ndimage.center_of_mass(weighted)) - radii
    return centre.clip(-1.5, 1.5)


def _levelled(stamp: np.ndarray) -> np.ndarray:
    """Less the background at the rim of its focal planes, where even a widefield PSF is dark."""
    focal = stamp[len(stamp) // 2 - 1 :][:3] if stamp.ndim == 3 else stamp[None]
    radii = np.array(focal.shape[1:]) // 2
    rim = focal[:, _distance(radii, radii) > 0.9]
    rim = rim[np.isfinite(rim)]
    if not rim.size:
        return stamp
    # Not the median, which for a few photons is a whole number.
    spread = np.abs(rim - np.median(rim))
    return stamp - rim[spread <= 3 * np.quantile(spread, 0.8)].mean()


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = values.argsort(0)  # NaN comes last, and has no weight
    total = np.take_along_axis(weights, order, 0).cumsum(0)
    middle = (total < total[-1] / 2).sum(0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)


def _mean(stamps: np.ndarray, clarity: np.ndarray) -> np.ndarray:
    """Of stamps whose cores have a mean of 1 and a noise of 1 / `clarity`, without values far from the others."""
    clarity = clarity.clip(max=CLEAR).reshape(-1, *[1] * (stamps.ndim - 1)).astype(np.float32)
    weights = np.isfinite(stamps) * clarity**2
    if len(stamps) >= 3:
        apart = np.abs(stamps - _median(stamps, weights)) * clarity
        weights *= apart <= 5 * _median(apart, weights).clip(min=1)
    return (np.nan_to_num(stamps) * weights).sum(0) / weights.sum(0).clip(min=1e-30)


def _noise(taps: np.ndarray, widths: np.ndarray) -> float:
    """Away from the core, whose curvature would pass for it."""
    return white_noise(np.where(_distance(np.array(taps.shape) // 2, widths) > 2, taps, np.nan))


def _cleaned(taps: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A star ends at the ring that is mostly dark. What lies beyond is a neighbour's."""
    cleaned = without_noise(taps, _noise(taps, widths), tuple(size // 2 for size in taps.shape))
    rings = (2 * _distance(np.array(taps.shape) // 2, widths)).astype(int)
    if not cleaned[rings == 0].any():
        raise CostaError(_NO_POINTS)
    dark = np.flatnonzero(ndimage.mean(cleaned > 0, rings, np.arange(rings.max() + 1)) < 0.5)
    return cleaned * (rings <= dark[0] + 1) if dark.size and taps.ndim == 2 else cleaned


def _stands_alone(flux: np.ndarray, peak: Peak) -> bool:
    """A corner or a knot of something larger has flux on many sides."""
    widths = np.array(peak.widths[-2:])
    radii = np.ceil(2.5 * widths).astype(int)
    stamp, distance = _stamp(flux[peak.place[:-2]], peak.place[-2:], radii), _distance(radii, widths)
    ring = stamp[(distance > 1.5) & (distance < 2.5) & np.isfinite(stamp)]
    if not ring.size:
        return False
    low, middle, high = np.quantile(ring, [0.25, 0.5, 0.75])
    return bool(CONTRAST * max(high - low, middle / 2) < flux[peak.place])


def average_points(image: np.ndarray, ceiling: float | None = None) -> Average:
    """From an image or a volume, in which NaN is not measured."""
    top = np.nanmax(image)
    clips = (ceiling is not None and top >= ceiling) or (image == top).sum() >= 3 * image.ndim
    flux = above_background(image).astype(np.float32)
    flux /= max(float(np.nanmax(flux)), 1e-30)
    peaks = find_peaks(flux, (image >= top) & clips)
    points = alike([peak for peak in peaks if peak.whole and _stands_alone(flux, peak)], MOST_POINTS)
    if not points:
        raise CostaError(_NO_POINTS)
    # The peaks were measured after a smoothing, which has a width of its own.
    widths = np.sqrt((np.median([point.widths for point in points], 0) ** 2 - 8 * np.log(2)).clip(min=1.5**2))
    # The out-of-focus cone widens as it goes, so a volume needs more room in Y and X.
    room = RADIUS * widths * ((1, 2, 2) if image.ndim == 3 else 1)
    radii = np.minimum(np.ceil(room), (np.array(image.shape) - 1) // 2).astype(int)
    points = points[: max(1, MOST_VOXELS // int(np.prod(2 * radii + 1)))]
    taps, points = _refined(flux, points, peaks, radii, widths)
    taps, noise = _cleaned(taps, widths), _noise(taps, widths)
    places = [point.place for point in points]
    return Average((taps / taps.sum()).astype(np.float32), places, tuple(widths), noise / float(taps.max()))


def _refined(
    flux: np.ndarray, points: list[Peak], peaks: list[Peak], radii: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, list[Peak]]:
    """Each round takes the last one's average off all the other points, so that their flux leaves the stamps."""
    places = np.array([point.place for point in points])
    near = [peak for peak in peaks if peak in points or _is_neighbour(peak, places, radii, widths)]
    core, noise = _distance(radii, widths) <= 1.2, max(white_noise(flux), 1e-9)
    offsets = {peak: _offset(flux, peak.place, widths) for peak in near}
    heights = dict.fromkeys(near, 0.0)
    taps, rest = np.zeros(2 * radii + 1, np.float32), flux.copy()
    for turn in range(ROUNDS):
        own = [_moved(_stamp(rest, p.place, radii), -offsets[p]) + heights[p] * taps for p in points]
        stamps = np.stack([_levelled(stamp) for stamp in own])
        means = np.nan_to_num(stamps[:, core]).mean(1).clip(min=1e-12)
        stamps /= means.reshape(-1, *[1] * flux.ndim)
        taps = _mean(stamps, clarity := means / noise)
        misfit = np.sqrt(np.mean(np.nan_to_num(stamps[:, core] - taps[core]) ** 2, 1)) - 2 / clarity
        fits = misfit <= max(MISFIT * np.sqrt(np.mean(taps[core] ** 2)), misfit.min())
        points, taps = [p for p, kept in zip(points, fits, strict=True) if kept], _mean(stamps[fits], clarity[fits])
        if turn == ROUNDS - 1 or len(near) == 1:
            break
        taps, rest = _cleaned(taps, widths), flux.copy()
        for peak in near:  # the highest first, so that a ring of its own is gone before it can pass for a point
            model, (outer, inner) = _moved(taps, offsets[peak]), _cut(flux, peak.place, radii)
            seen = np.nan_to_num(_levelled(_stamp(rest, peak.place, radii))[core])
            heights[peak] = max(float(seen @ model[core] / max(model[core] @ model[core], 1e-30)), 0.0)
            rest[outer] -= heights[peak] * model[inner]
    return taps, points


def _is_neighbour(peak: Peak, places: np.ndarray, radii: np.ndarray, widths: np.ndarray) -> bool:
    """Near enough to shine into a stamp, and as narrow as a point, which the rings of a cone are not."""
    apart = np.abs(places - peak.place)
    narrow = (np.array(peak.widths) < 1.5 * np.hypot(widths, 2.4)).all()
    return bool(narrow and (apart <= 1.5 * radii).all(1).any())
