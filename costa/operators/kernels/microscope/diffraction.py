"""Richards and Wolf's vectorial PSF for unpolarized light, with Gibson and Lanni's phase for a sample of another index.

    h(r, z) = |I₀|² + 2|I₁|² + |I₂|²,    Iₘ = ∫ √cos θ · sin θ · gₘ(θ) · Jₘ(k n r sin θ) · exp(i k W(θ, z)) dθ,

with g = (1 + cos θ, sin θ, 1 − cos θ) and W the optical path. A confocal PSF is that of the excitation, times that of
the emission as the pinhole gathers it.

No library fitted: psfmodels is under the GPL, psf-generator does not sum over pixels, and deepinv's models are scalar.
"""

import math
from functools import cache

import numpy as np
from scipy import sparse, special

from costa.errors import CostaError
from costa.operators.kernels.microscope.objective import Objective

# How far a widefield kernel reaches, in axial resolutions. Light from farther away is a uniform background.
DEPTHS = 12
# Samples of the radius in λ/NA, between which the intensity is taken as linear.
FINENESS = 60
MOST_NODES = 1500


_gauss_legendre = cache(special.roots_legendre)


def _profiles(lens: Objective, wavelength: float, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """(depths, radii): the intensity when the focus is that much deeper than the point."""
    k, n, steepest = 2 * math.pi / wavelength, lens.immersion, math.asin(lens.aperture / lens.immersion)
    waves = (lens.aperture * radii.max() + n * (np.abs(depths).max() + lens.depth * (lens.sample != n))) / wavelength
    nodes, weights = _gauss_legendre(32 * math.ceil(1 + waves / 8))
    sin, cos = np.sin(theta := steepest * (nodes + 1) / 2), np.cos(theta)
    mismatch = np.sqrt((lens.sample**2 - (n * sin) ** 2).clip(min=0)) - n * cos * n / lens.sample
    squared_radius = (n * sin / lens.aperture) ** 2
    spherical = lens.spherical * wavelength * math.sqrt(5) * 6 * squared_radius * (squared_radius - 1)
    path = lens.depth * mismatch + spherical - depths[:, None] * n * cos
    pupil, turn = weights * np.sqrt(cos) * sin * np.exp(1j * k * path), k * n * np.outer(sin, radii).clip(min=1e-9)
    j0, j1 = special.j0(turn), special.j1(turn)
    terms = ((1, 1 + cos, j0), (2, sin, j1), (1, 1 - cos, 2 * j1 / turn - j0))
    return np.sum([count * np.abs((pupil * g) @ bessel) ** 2 for count, g, bessel in terms], axis=0)


def _gathered(profiles: np.ndarray, radii: np.ndarray, pinhole: float) -> np.ndarray:
    """What passes a pinhole of that radius, by the distance of its centre from the axis."""
    nodes, weights = _gauss_legendre(48)
    rho, angles = pinhole * (nodes + 1) / 2, np.pi * (np.arange(48) + 0.5) / 48
    distance = np.abs(radii[:, None, None] + rho[:, None] * np.exp(1j * angles)) / radii[1]
    lower, share = np.divmod(distance.clip(max=len(radii) - 1.001), 1)
    matrix, area = np.zeros((len(radii), len(radii))), (weights * rho)[:, None]
    rows = np.arange(len(radii))[:, None, None]
    np.add.at(matrix, (rows, lower.astype(int)), area * (1 - share))
    np.add.at(matrix, (rows, lower.astype(int) + 1), area * share)
    return profiles @ matrix.T


def _intensity(lens: Objective, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
    emitted = _profiles(lens, lens.wavelength, radii, depths)
    if lens.excitation is None or lens.pinhole is None:
        return emitted
    pinhole = lens.pinhole * 0.61 * lens.wavelength / lens.na
    return _profiles(lens, lens.excitation, radii, depths) * _gathered(emitted, radii, pinhole)


def _best_focus(lens: Objective, resolution: float) -> float:
    """Spherical aberration moves the brightest plane, and the kernel must not move the result with it."""
    if not lens.depth or lens.sample == lens.immersion:
        return 0.0
    depths = np.arange(-(span := lens.depth / 2 + resolution), span, resolution / 20)
    return float(depths[_profiles(lens, lens.wavelength, np.zeros(1), depths).argmax()])


def _pixel_sums(half: int, pixel: float, scale: float, lateral: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights, (half + 1, nodes), over the pixels from the centre outwards."""
    count = 3 + math.ceil(math.pi * pixel / lateral)
    if count * (half + 1) > MOST_NODES * scale:
        raise CostaError(f"pixels of {pixel / 1000:g} µm are far coarser than the PSF: is the spacing right?")
    nodes, weights = _gauss_legendre(count)
    return pixel * (np.arange(half + 1)[:, None] / scale + nodes / 2), np.tile(weights, (half + 1, 1))


def _onto_pixels(sums: list[tuple[np.ndarray, np.ndarray]], step: float) -> sparse.csr_array:
    """From a profile at radii 0, step, … to the pixels of a quadrant, row by row."""
    (down, down_weights), (across, across_weights) = sums
    lower, share = np.divmod(np.hypot.outer(down, across) / step, 1)
    weights = np.multiply.outer(down_weights, across_weights)
    pixels = np.arange(len(down) * len(across)).reshape(len(down), 1, len(across), 1)
    rows, lower = np.broadcast_to(pixels, lower.shape).ravel(), lower.astype(int).ravel()
    entries = np.concatenate([(weights * (1 - share)).ravel(), (weights * share).ravel()])
    return sparse.csr_array((entries, (np.tile(rows, 2), np.concatenate([lower, lower + 1]))))


def microscope_psf(
    lens: Objective, spacing: tuple[float, ...], shape: tuple[int, ...], scale: float = 1, fineness: float = FINENESS
) -> np.ndarray:
    """For an image of that shape and spacing in nanometres: (Z, Y, X), or (Y, X) for the focal plane alone.

    The light is summed over each of the image's pixels, at steps that are `scale` times as fine.
    """
    lateral, n, plane_step = lens.wavelength / lens.aperture, lens.immersion, spacing[0] / lens.stretch
    axial = lens.wavelength / (n - math.sqrt(n**2 - lens.aperture**2))
    reach = DEPTHS if lens.pinhole is None else min(DEPTHS, 2 + 2 * lens.pinhole)
    planes = min(math.ceil(reach * axial / plane_step), shape[0] - 1) if len(shape) == 3 else 0
    depths = _best_focus(lens, axial) + lens.direction * plane_step * np.arange(-planes, planes + 1)
    width, sums = (2 if planes else 1) * reach * lateral, []
    for pixel, length in zip(spacing[-2:], shape[-2:], strict=True):
        half = math.floor(scale * min(max(width / pixel, 2), length - 1 if planes else (length - 1) / 2))
        sums.append(_pixel_sums(half, pixel, scale, lateral))
    onto_pixels = _onto_pixels(sums, step := lateral / fineness)
    radii = step * np.arange(onto_pixels.shape[1] + math.ceil(fineness * (lens.pinhole or 0)))
    profiles = _intensity(lens, radii, depths)[:, : onto_pixels.shape[1]]
    quadrants = (onto_pixels @ profiles.T).T.reshape(len(depths), *(len(nodes) for nodes, _ in sums))
    taps = np.pad(quadrants, [(0, 0), *((size - 1, 0) for size in quadrants.shape[1:])], "reflect")
    return (taps if len(shape) == 3 else taps[0]).astype(np.float32) / np.float32(taps.sum())
