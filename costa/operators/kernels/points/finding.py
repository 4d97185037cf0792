"""The peaks of an image or a volume that may be point sources."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

DEVIATIONS = 8
MOST_PEAKS = 3000
# At half height, in pixels. Narrower is a hot pixel or a cosmic ray, and wider is no point.
NARROWEST, WIDEST = 1.15, 40
# How far a point's width may be from that of the others.
ALIKE = 1.25
BACKGROUND_CELL = 64


@dataclass(frozen=True)
class Peak:
    place: tuple[int, ...]
    height: float  # over the background
    widths: tuple[float, ...]  # at half height along each axis; NaN if it does not fall that far
    whole: bool  # its core is measured, not clipped, and inside the image


def above_background(image: np.ndarray) -> np.ndarray:
    """Less a sky that varies slowly in Y and X. NaN stays."""
    counts = [max(1, length // BACKGROUND_CELL) for length in image.shape[-2:]]
    cells = [np.array_split(band, counts[1], -1) for band in np.array_split(image, counts[0], -2)]
    mesh = np.array([[np.median(c[k]) if (k := np.isfinite(c)).any() else np.nan for c in band] for band in cells])
    mesh = ndimage.median_filter(np.where(np.isnan(mesh), np.nanmedian(mesh), mesh), 3, mode="nearest")
    return image - ndimage.zoom(mesh, np.divide(image.shape[-2:], counts), order=1, mode="nearest", grid_mode=True)


def white_noise(flux: np.ndarray) -> float:
    differences = np.diff(flux.reshape(-1, flux.shape[-1])[:: 1 + flux.size // 1_000_000], 2)
    differences = np.abs(differences[np.isfinite(differences)])
    # Where most pixels count no photon, the median is 0.
    return (
        float(max(1.48 * np.median(differences), 0.61 * np.quantile(differences, 0.9)) / np.sqrt(6))
        if differences.size
        else 0.0
    )


def _width(line: np.ndarray, centre: int) -> float:
    width, half = 0.0, line[centre] / 2
    for side in (line[centre : centre + WIDEST], line[centre::-1][:WIDEST]):
        if half <= 0 or not (under := np.flatnonzero(side <= half)).size:
            return np.nan
        width += under[0] - (half - side[under[0]]) / (side[under[0] - 1] - side[under[0]])
    return width


def _peak(flux: np.ndarray, smooth: np.ndarray, unusable: np.ndarray, place: tuple[int, ...]) -> Peak:
    def widths_in(image: np.ndarray) -> np.ndarray:
        return np.array(
            [_width(np.moveaxis(image, n, -1)[place[:n] + place[n + 1 :]], at) for n, at in enumerate(place)]
        )

    widths = widths_in(smooth)  # noise would cut a faint one short
    core = tuple(slice(max(at - r, 0), at + r + 1) for at, r in zip(place, np.fmax(widths, 1).astype(int), strict=True))
    sharp = widths_in(flux)[-2:].min() < NARROWEST or flux[core].max() > 2 * flux[place]
    return Peak(
        place, float(smooth[place]), tuple(widths), not (sharp or unusable[core].any() or np.isnan(sum(widths)))
    )


def find_peaks(flux: np.ndarray, clipped: np.ndarray) -> list[Peak]:
    """The highest first, in an image without its background."""
    known = np.nan_to_num(flux)
    smooth = ndimage.gaussian_filter(known, 1)
    least = max(DEVIATIONS * white_noise(flux) / (2 * np.sqrt(np.pi)) ** (flux.ndim / 2), 1e-5 * smooth.max())
    places = np.argwhere((smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > least))
    places = places[np.argsort(-smooth[*places.T], kind="stable")[:MOST_PEAKS]]
    unusable, taken, peaks = clipped | np.isnan(flux), np.zeros(flux.shape, bool), []
    for place in map(tuple, places.tolist()):
        if not taken[place]:  # by the top of a higher one
            peaks.append(peak := _peak(known, smooth, unusable, place))
            radii = np.fmax(0.7 * np.array(peak.widths), 1).astype(int)
            taken[*(slice(max(at - r, 0), at + r + 1) for at, r in zip(place, radii, strict=True))] = True
    return peaks


def alike(peaks: list[Peak], most: int) -> list[Peak]:
    """The highest of those that share one width. Galaxies and clumps are wider, and each in its own way."""
    whole = [peak for peak in peaks if peak.whole][: 3 * most]
    if not whole:
        return []
    widths = np.log([peak.widths for peak in whole])
    apart = np.abs(widths[:, None] - widths).max(2)
    # The wings of a bright point have many faint peaks of their own.
    votes = (apart < np.log(ALIKE) / 2) @ np.sqrt([min(peak.height, whole[:3][-1].height) for peak in whole])
    typical = min(np.flatnonzero(votes >= 0.7 * votes.max()), key=lambda index: widths[index].sum())
    centre = np.median(widths[apart[typical] < np.log(ALIKE) / 2], axis=0)
    return [peak for peak, w in zip(whole, widths, strict=True) if np.abs(w - centre).max() < np.log(ALIKE)][:most]
