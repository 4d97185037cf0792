"""How the PSF changes over the field: each tap of its core is a polynomial in the point's place, as in PSFEx."""

from typing import NamedTuple

import numpy as np

from costa.operators.kernels.points.finding import Peak, white_noise
from costa.operators.kernels.points.stamps import CLEAR, centre_of, distance_of, levelled, moved, stamp_at
from costa.operators.kernels.variation import LocalPsfs

MOST_POINTS, MOST_VOXELS = 300, 10_000_000
# A point may be this many times as wide as the usual one, or as narrow.
WIDER = 2.0
# In widths at half height: from where to where the core fades into the mean's wings.
CORE, WINGS = 2.0, 3.0
POINTS_FOR_A_TERM, NODES, ROUNDS = 3, 7, 3
# A point that is this many times as far from its prediction as the median one is a galaxy, or has a neighbour.
OUTLIER = 2.5
# A higher degree must predict the points that it has not seen better, by this many standard errors.
SIGNIFICANT = 3.0


class Fit(NamedTuple):
    coefficients: np.ndarray
    errors: np.ndarray


def _terms(places: np.ndarray, degree: int) -> np.ndarray:
    row, column = places.T
    return np.stack(
        [row**down * column**across for down in range(degree + 1) for across in range(degree + 1 - down)], 1
    )


def _fit(terms: np.ndarray, cores: np.ndarray, clarity: np.ndarray) -> Fit:
    """The errors are those with which the others predict each point, in units of its noise."""
    kept = np.ones(len(cores), bool)
    for _ in range(ROUNDS):
        solver = np.linalg.pinv(terms * (kept * clarity)[:, None]) * (kept * clarity)
        coefficients, leverage = solver @ cores, (terms * solver.T).sum(1)
        errors = clarity * np.linalg.norm(cores - terms @ coefficients, axis=1) / (1 - leverage).clip(min=1e-3)
        kept = errors <= OUTLIER * np.median(errors)
    return Fit(coefficients, errors)


def _is_better(fit: Fit, other: Fit) -> bool:
    gains = np.log(other.errors / fit.errors)
    enough = len(gains) >= POINTS_FOR_A_TERM * len(fit.coefficients)
    return bool(enough and gains.mean() > SIGNIFICANT * gains.std() / len(gains) ** 0.5)


def local_psfs(flux: np.ndarray, peaks: list[Peak], mean: np.ndarray, usual: np.ndarray) -> LocalPsfs | None:
    """None if the points show no change. `usual` is the widths of the peaks that went into the mean."""
    radii = np.array(mean.shape) // 2
    share = ((WINGS - distance_of(radii, usual)) / (WINGS - CORE)).clip(0, 1)
    peaks = [peak for peak in peaks if np.abs(np.log(peak.widths / usual)).max() < np.log(WIDER)]
    peaks, core = peaks[: min(MOST_POINTS, MOST_VOXELS // mean.size)], share > 0
    if len(peaks) < POINTS_FOR_A_TERM * 3:
        return None
    stamps = (levelled(moved(stamp_at(flux, p.place, radii), -centre_of(flux, p.place, usual))) for p in peaks)
    cores = np.stack([stamp[core] for stamp in stamps])
    cores = np.where(np.isnan(cores), np.nanmax(cores, 1, keepdims=True) * mean[core] / mean.max(), cores)
    heights = (cores @ share[core] / (mean * share).sum()).clip(min=1e-12)
    clarity = (heights * mean.max() / max(white_noise(flux), 1e-9)).clip(max=CLEAR)
    places = np.array([peak.place[-2:] for peak in peaks], float)
    first, last = places.min(0), places.max(0)
    places = 2 * (places - first) / (last - first).clip(min=1) - 1

    degree, fits = 0, [_fit(_terms(places, each), cores / heights[:, None], clarity) for each in range(3)]
    for higher in (1, 2):
        if _is_better(fits[higher], fits[degree]):
            degree = higher
    if not degree:
        return None
    nodes = 2 * np.indices((NODES, NODES)).reshape(2, -1).T / (NODES - 1) - 1
    psfs = np.repeat(mean[None], len(nodes), 0)
    psfs[:, core] += share[core] * (_terms(nodes, degree) @ fits[degree].coefficients - mean[core])
    return LocalPsfs(psfs.reshape(1, NODES, NODES, *mean.shape), ((0, 0), *zip(first, last, strict=True)))
