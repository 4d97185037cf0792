"""Richards and Wolf's vectorial PSF for unpolarized light, with Gibson and Lanni's phase for a sample of another index.

    h(r, z) = |I₀|² + 2|I₁|² + |I₂|²,    Iₘ = ∫ √cos θ · sin θ · gₘ(θ) · Jₘ(k n r sin θ) · exp(i k W(θ, z)) dθ,

with g = (1 + cos θ, sin θ, 1 − cos θ) and W the optical path. A confocal PSF is that of the excitation, times that of
the emission as the pinhole gathers it.

No library fitted: psfmodels is under the GPL, psf-generator does not sum over pixels, and deepinv's models are scalar.
"""

import math

import numpy as np
from scipy import fft, special
from scipy.interpolate import CubicSpline

from costa.errors import CostaError
from costa.operators.kernels.microscope.objective import Objective

# How far a widefield kernel reaches, in axial resolutions. Light from farther away is a uniform background.
DEPTHS = 12
# Samples in λ/NA. The intensity needs 4.
FINENESS = 10
MOST_SAMPLES = 4000


def _profiles(lens: Objective, wavelength: float, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """(depths, radii): the intensity when the focus is that much deeper than the point."""
    k, n, steepest = 2 * math.pi / wavelength, lens.immersion, math.asin(lens.aperture / lens.immersion)
    waves = (lens.aperture * radii.max() + n * (np.abs(depths).max() + lens.depth * (lens.sample != n))) / wavelength
    nodes, weights = special.roots_legendre(32 + math.ceil(4 * waves))
    sin, cos = np.sin(theta := steepest * (nodes + 1) / 2), np.cos(theta)
    mismatch = np.sqrt((lens.sample**2 - (n * sin) ** 2).clip(min=0)) - n * cos * n / lens.sample
    path = lens.depth * mismatch - depths[:, None] * n * cos
    pupil, turn = weights * np.sqrt(cos) * sin * np.exp(1j * k * path), k * n * np.outer(sin, radii).clip(min=1e-9)
    j0, j1 = special.j0(turn), special.j1(turn)
    terms = ((1, 1 + cos, j0), (2, sin, j1), (1, 1 - cos, 2 * j1 / turn - j0))
    return np.sum([count * np.abs((pupil * g) @ bessel) ** 2 for count, g, bessel in terms], axis=0)


def _gathered(profiles: np.ndarray, radii: np.ndarray, pinhole: float) -> np.ndarray:
    """What passes a pinhole of that radius, by the distance of its centre from the axis."""
    nodes, weights = special.roots_legendre(48)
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


def microscope_psf(lens: Objective, spacing: tuple[float, ...], shape: tuple[int, ...], scale: float = 1) -> np.ndarray:
    """For an image of that shape and spacing in nanometres: (Z, Y, X), or (Y, X) for the focal plane alone.

    The light is summed over each of the image's pixels, at steps that are `scale` times as fine.
    """
    lateral, n = lens.wavelength / lens.aperture, lens.immersion
    axial = lens.wavelength / (n - math.sqrt(n**2 - lens.aperture**2))
    reach = DEPTHS if lens.pinhole is None else min(DEPTHS, 2 + 2 * lens.pinhole)
    planes = min(math.ceil(reach * axial / spacing[0]), shape[0] - 1) if len(shape) == 3 else 0
    depths = _best_focus(lens, axial) + lens.direction * spacing[0] * np.arange(-planes, planes + 1)
    width, places, windows = (2 if planes else 1) * reach * lateral, [], []
    for pixel, length in zip(spacing[-2:], shape[-2:], strict=True):
        half = math.floor(scale * min(max(width / pixel, 2), length - 1 if planes else (length - 1) / 2))
        parts = math.ceil(FINENESS / 2 * pixel / scale / lateral)
        beyond = math.ceil(scale) + 2
        if (count := (half + beyond) * parts) > MOST_SAMPLES // 2:
            raise CostaError(f"pixels of {pixel / 1000:g} µm are far coarser than the PSF: is the spacing right?")
        places.append(np.arange(-count, count + 1) * pixel / scale / parts)
        windows.append(slice(beyond * parts, -beyond * parts, parts))
    distance = np.hypot(places[0][:, None], places[1])
    radii = np.arange(0, distance.max() + lateral * (1 + (lens.pinhole or 0)), lateral / (4 * FINENESS))
    # A pixel's sum is a product with a sinc, since the samples are finer than the intensity needs.
    rows, columns = (
        np.sinc(pixel * frequencies(len(axis), axis[1] - axis[0]))
        for pixel, axis, frequencies in zip(spacing[-2:], places, (fft.fftfreq, fft.rfftfreq), strict=True)
    )
    kernel = []
    for profile in _intensity(lens, radii, depths):
        spectrum = fft.rfft2(CubicSpline(radii, profile)(distance)) * rows[:, None] * columns
        kernel.append(fft.irfft2(spectrum, distance.shape)[*windows].clip(min=0))
    taps = np.stack(kernel) if len(shape) == 3 else kernel[0]
    return (taps / taps.sum()).astype(np.float32)
