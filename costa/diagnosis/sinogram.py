"""What a sinogram tells of its scanner: the centre of rotation, the detector's bad pixels, and the noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d, median_filter

from costa.measurement.white_noise import MEDIAN_DEVIATION

MOST_VIEWS = 360
# A stripe is told by this many neighbours on each side. An offset this many times the usual one is a bad pixel.
NEIGHBOURS, BAD = 4, 5.0
# A scintillator spreads the noise over neighbours, so it is read from sums of this many bins.
BINNED = 4


def at_the_edges(sinograms: np.ndarray) -> np.ndarray:
    """The usual value at the detector's left, and at its right."""
    width = max(sinograms.shape[-1] // 32, 1)
    return np.array([np.median(sinograms[..., :width]), np.median(sinograms[..., -width:])])


def _by_harmonics(sinograms: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """At a frequency k along the detector, an object of radius R has no harmonics in the angle beyond 2πkR.

    The views and their mirror images must agree in that (Vo et al. 2014), which takes only a few of them.
    """
    views, bins = sinograms.shape[1:]
    # The slope loses any offset of the line integrals. Their own spectrum is then got back from it.
    frequencies = np.fft.rfftfreq(2 * bins)
    spectra = np.fft.rfft(np.gradient(sinograms, axis=-1), 2 * bins) / np.maximum(frequencies, 1 / bins)
    turn, orders = np.concatenate([angles, angles + np.pi]), (np.arange(2 * views) + 1) // 2
    harmonics = np.linalg.qr(np.cos(np.outer(turn, orders) + np.pi / 2 * (np.arange(2 * views) % 2)))[0]
    beyond = orders[:, None] > 1.2 * np.pi * bins * frequencies + 2
    own, mirrored = harmonics[:views].T @ spectra, harmonics[views:].T @ spectra
    return -np.fft.irfft((beyond * own * mirrored).sum((0, 1)), 2 * bins)[: 2 * bins - 1]


def _by_opposite_views(sinograms: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """How far a view is from the mirror image of its opposite, where both are on the detector. It takes many views."""
    seam = (angles.min() + angles.max() - np.pi) / 2

    def view(angle: float) -> np.ndarray:
        """From the nearest views, by a straight line."""
        nearest = np.argsort(np.abs(angles - angle))[: max(len(angles) // 60, 2)]
        weights = np.linalg.pinv(np.vander(angles[nearest] - angle, 2))[1]
        return gaussian_filter1d(weights @ sinograms[:, nearest], 2)

    def sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.sum([np.convolve(a, b) for a, b in zip(first, second, strict=True)], axis=0)

    a, b = view(seam), view(seam + np.pi)
    ones = np.ones_like(a)
    overlap = sums(ones, ones)
    differences = (sums(a**2, ones) + sums(ones, b**2) - 2 * sums(a, b)) / overlap
    differences -= ((sums(a, ones) - sums(ones, b)) / overlap) ** 2  # The beam may have faded between them.
    return np.where(overlap > overlap.max() / 3, differences, differences.max())


def find_centre(sinograms: np.ndarray, angles: np.ndarray, is_truncated: bool) -> float:
    """From (rows, views, bins). Each way gives the misfit of every centre, in steps of half a bin."""
    if is_truncated:
        misfit = _by_opposite_views(median_filter(sinograms, (1, 1, 5)), angles)
    else:
        chosen = slice(None, None, -(-len(angles) // MOST_VIEWS))
        misfit = _by_harmonics(median_filter(sinograms[:, chosen], (1, 1, 5)), angles[chosen])
    best = int(misfit[1:-1].argmin()) + 1
    before, at, after = misfit[best - 1 : best + 2]
    return float(best + np.clip((before - after) / (2 * (before - 2 * at + after) + 1e-30), -1, 1)) / 2


def find_stripes(sinogram: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, the offset that it has in all views, and whether it is too bad to use. Either would draw a ring.

    A tube about the axis draws stripes too, but in pairs about the centre. One near the axis moves with the view.
    """
    steps, bins = np.arange(-NEIGHBOURS, NEIGHBOURS + 1), np.arange(sinogram.shape[1])
    padded = np.pad(sinogram, ((0, 0), (NEIGHBOURS, NEIGHBOURS)), "reflect", reflect_type="odd")
    around = sliding_window_view(padded, len(steps), 1)
    slopes = np.median(np.diff(around), axis=2, keepdims=True)
    excess = sinogram - np.median((around - steps.astype(np.float32) * slopes)[..., steps != 0], axis=2)
    thirds = np.array([np.median(third, axis=0) for third in np.array_split(excess, 3)])
    thirds -= median_filter(thirds, (1, len(steps)))  # what is left of the object's curvature
    offsets = np.median(thirds, axis=0)
    usual = np.median(np.abs(offsets)) / MEDIAN_DEVIATION + 1e-12
    opposite = [np.sign(offsets) * np.interp(2 * centre - bins + step, bins, offsets, 0, 0) for step in (-1, 0, 1)]
    bad = ((np.sign(offsets) * thirds).min(0) > BAD * usual) & (np.abs(offsets) > 3 * np.max(opposite, axis=0))
    # An offset is believed as far as the thirds of the scan agree on it.
    belief = usual**2 / (usual**2 + thirds.var(0)) * (np.abs(offsets) < BAD * usual)
    return belief * offsets, bad


def sinogram_noise(sinogram: np.ndarray, weights: np.ndarray) -> float:
    """Of a ray with a weight of 1, from the smoothest bins."""
    whole = sinogram.shape[1] // BINNED * BINNED
    means, weights = (each[:, :whole].reshape(len(each), -1, BINNED) for each in (sinogram, weights))
    weights = sliding_window_view(weights.min(2), 5, 1).min(2)
    detail = weights * np.diff(means.mean(2), 4) * (BINNED / 70) ** 0.5  # 70 is the sum of the squared taps
    spreads = detail.std(0, ddof=1)[(weights > 0).mean(0) > 0.5]
    # The tenth of them that are smoothest by chance lie this far under the rest.
    by_chance = 1 - 0.9 / len(sinogram) ** 0.5
    return float(np.quantile(spreads, 0.1) / by_chance) if spreads.size else 0.0
