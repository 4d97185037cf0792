"""The point sources of an image, centred to a fraction of a pixel, freed of their neighbours, and averaged."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from costa.errors import CostaError
from costa.operators.kernels.denoising import without_noise
from costa.operators.kernels.points.finding import Peak, above_background, alike, find_peaks, white_noise
from costa.operators.kernels.points.local import local_psfs
from costa.operators.kernels.points.stamps import (
    CLEAR,
    centre_of,
    distance_of,
    levelled,
    moved,
    overlap_of,
    stamp_at,
    stands_alone,
)
from costa.operators.kernels.variation import LocalPsfs

MOST_POINTS, MOST_VOXELS = 100, 30_000_000
# The kernel's radius, in widths at half height.
RADIUS = 5
ROUNDS = 3
# The share of a core's norm that may differ from the average, beyond its noise.
MISFIT = 0.15
_NO_POINTS = "it has no point of light that is clear of the noise, its neighbours and the top of the range"


@dataclass(frozen=True)
class Average:
    taps: np.ndarray  # odd sides; sums to 1
    places: list[tuple[int, ...]]  # of the points that went into it
    widths: tuple[float, ...]  # at half height, in pixels
    noise: float  # before it was smoothed, as a share of the peak
    local: LocalPsfs | None  # if it was asked for, and the points show a change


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
    return white_noise(np.where(distance_of(np.array(taps.shape) // 2, widths) > 2, taps, np.nan))


def _cleaned(taps: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A star ends at the ring that is mostly dark. What lies beyond is a neighbour's."""
    cleaned = without_noise(taps, _noise(taps, widths), tuple(size // 2 for size in taps.shape))
    rings = (2 * distance_of(np.array(taps.shape) // 2, widths)).astype(int)
    if not cleaned[rings == 0].any():
        raise CostaError(_NO_POINTS)
    dark = np.flatnonzero(ndimage.mean(cleaned > 0, rings, np.arange(rings.max() + 1)) < 0.5)
    return cleaned * (rings <= dark[0] + 1) if dark.size and taps.ndim == 2 else cleaned


def average_points(image: np.ndarray, ceiling: float | None = None, may_vary: bool = False) -> Average:
    """From an image or a volume, in which NaN is not measured."""
    top = np.nanmax(image)
    clips = (ceiling is not None and top >= ceiling) or (image == top).sum() >= 3 * image.ndim
    flux = above_background(image).astype(np.float32)
    flux /= max(float(np.nanmax(flux)), 1e-30)
    peaks = find_peaks(flux, (image >= top) & clips)
    alone = [peak for peak in peaks if peak.whole and stands_alone(flux, peak)]
    points = alike(alone, MOST_POINTS)
    if not points:
        raise CostaError(_NO_POINTS)
    # The peaks were measured after a smoothing, which has a width of its own.
    usual = np.median([point.widths for point in points], 0)
    widths = np.sqrt((usual**2 - 8 * np.log(2)).clip(min=1.5**2))
    # The out-of-focus cone widens as it goes, so a volume needs more room in Y and X.
    room = RADIUS * widths * ((1, 2, 2) if image.ndim == 3 else 1)
    radii = np.minimum(np.ceil(room), (np.array(image.shape) - 1) // 2).astype(int)
    points = points[: max(1, MOST_VOXELS // int(np.prod(2 * radii + 1)))]
    taps, points = _refined(flux, points, peaks, radii, widths)
    taps, noise = _cleaned(taps, widths), _noise(taps, widths)
    places = [point.place for point in points]
    mean = (taps / taps.sum()).astype(np.float32)
    local = local_psfs(flux, alone, mean, usual) if may_vary else None
    return Average(mean, places, tuple(widths), noise / float(taps.max()), local)


def _refined(
    flux: np.ndarray, points: list[Peak], peaks: list[Peak], radii: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, list[Peak]]:
    """Each round takes the last one's average off all the other points, so that their flux leaves the stamps."""
    places = np.array([point.place for point in points])
    near = [peak for peak in peaks if peak in points or _is_neighbour(peak, places, radii, widths)]
    core, noise = distance_of(radii, widths) <= 1.2, max(white_noise(flux), 1e-9)
    offsets = {peak: centre_of(flux, peak.place, widths) for peak in near}
    heights = dict.fromkeys(near, 0.0)
    taps, rest = np.zeros(2 * radii + 1, np.float32), flux.copy()
    for turn in range(ROUNDS):
        own = [moved(stamp_at(rest, p.place, radii), -offsets[p]) + heights[p] * taps for p in points]
        stamps = np.stack([levelled(stamp) for stamp in own])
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
            model, (outer, inner) = moved(taps, offsets[peak]), overlap_of(flux, peak.place, radii)
            seen = np.nan_to_num(levelled(stamp_at(rest, peak.place, radii))[core])
            heights[peak] = max(float(seen @ model[core] / max(model[core] @ model[core], 1e-30)), 0.0)
            rest[outer] -= heights[peak] * model[inner]
    return taps, points


def _is_neighbour(peak: Peak, places: np.ndarray, radii: np.ndarray, widths: np.ndarray) -> bool:
    """Near enough to shine into a stamp, and as narrow as a point, which the rings of a cone are not."""
    apart = np.abs(places - peak.place)
    narrow = (np.array(peak.widths) < 1.5 * np.hypot(widths, 2.4)).all()
    return bool(narrow and (apart <= 1.5 * radii).all(1).any())
