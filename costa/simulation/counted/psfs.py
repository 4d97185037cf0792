"""Point spread functions (d, h, w) of random instruments, each as it is believed to be and as it is."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.simulation.photographs import log_uniform

PUPIL = 64
# All PSFs are padded to this many planes and pixels, so that they stack.
PLANES, SIDE = 31, 63
KINDS = ("widefield", "confocal", "sheet", "bell")
SHARES_IN_VOLUMES, SHARES_IN_PLANES = (0.5, 0.15, 0.08, 0.27), (0.25, 0.0, 0.0, 0.75)
# In a plane and in a volume.
MEASURED_SHARE = (0.18, 0.06)
# From how wrong it is, 0 for not at all and about 1 for a careful guess, to the PSF.
Instrument = Callable[[float], Tensor]


def _grid(size: int) -> Tensor:
    return torch.arange(size, dtype=torch.float32) - size // 2


def _diffracted(
    planes: int, cutoff: float, sine: float, step: float, aberrations: np.ndarray, obscured: float = 0.0
) -> Tensor:
    """Scalar diffraction. `cutoff` is the pupil's radius in cycles for each pixel; `step` is in waves of defocus."""
    y, x = torch.fft.fftfreq(PUPIL)[:, None] / cutoff, torch.fft.fftfreq(PUPIL) / cutoff
    squared = (y**2 + x**2).clamp(max=1.3)
    pupil = ((1 - squared.sqrt()) * cutoff * PUPIL + 0.5).clamp(0, 1) * (squared >= obscured**2)
    modes = [6 * squared * (squared - 1), x**2 - y**2, 2 * x * y, (3 * squared - 2) * x, (3 * squared - 2) * y]
    phase = sum(weight * mode for weight, mode in zip(aberrations.tolist(), modes, strict=True))
    defocus = (1 - (1 - sine**2 * squared.clamp(max=1)).sqrt()) / (1 - math.sqrt(1 - sine**2))
    phase = phase + 2 * math.pi * step * _grid(planes)[:, None, None] * defocus
    waves = torch.fft.ifft2(torch.complex(pupil * phase.cos(), pupil * phase.sin()))
    return torch.fft.fftshift(waves.real.square() + waves.imag.square(), (1, 2))


def _optical(rng: np.random.Generator, planes: int, kind: str) -> Instrument:
    cutoff, sine, step = log_uniform(rng, 0.08, 0.45), rng.uniform(0.5, 0.95), log_uniform(rng, 0.07, 0.5)
    aberrations, errors = rng.normal(0, 0.3, 5) * (rng.random() < 0.4), rng.normal(0, 1, 7)
    obscured = rng.uniform(0, 0.4) if planes == 1 else 0.0
    sheet, power = rng.uniform(0.3, 1.5) / step, rng.uniform(1.3, 2)

    def psf(wrong: float) -> Tensor:
        wide, long = np.exp(wrong * np.abs(errors[:2]) * (0.05, -0.1) + wrong * np.array([-0.01, 0.02])).tolist()
        phases = aberrations + 0.2 * wrong * errors[2:]
        intensity = _diffracted(planes, cutoff * wide, sine, step * long, phases, obscured)
        if kind == "sheet":
            return intensity * (-(_grid(planes) / sheet).square() / 2).clamp(min=-30).exp()[:, None, None]
        return (intensity / intensity.max() + 1e-9) ** power if kind == "confocal" else intensity

    return psf


def _bell(rng: np.random.Generator, planes: int) -> Instrument:
    """A Gaussian, or with Moffat's wings; perhaps drawn out, and leaning."""
    width = rng.uniform(0.9, 2.2) if rng.random() < 0.55 else log_uniform(rng, 0.3, 4)
    widths = np.array([rng.uniform(0.6, 4), width, width * (1 if rng.random() < 0.65 else rng.uniform(0.5, 1))])
    beta, angle = rng.uniform(1.8, 5) if rng.random() < 0.35 else 200.0, rng.uniform(0, math.pi)
    lean, errors = rng.normal(0, 0.4) * (rng.random() < 0.1), rng.normal(0, 1, 6)

    def psf(wrong: float) -> Tensor:
        deep, high, wide = (widths * np.exp(wrong * (0.02 * errors[1:4] - 0.05 * abs(errors[0])))).tolist()
        z, y = _grid(planes)[:, None, None], _grid(PUPIL // 2)[:, None]
        x = _grid(PUPIL // 2) + lean * z
        along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        wings = 1 / (1 / beta + 0.1 * wrong * min(max(errors[4], 0), 1.5))
        squared = (z / deep) ** 2 + (along / high) ** 2 + (across / wide) ** 2
        return (-wings * (squared / (2 * wings - 1)).log1p()).clamp(min=-30).exp()

    return psf


def _cut(psf: Tensor, side: int) -> Tensor:
    first = psf.shape[1] // 2 - side // 2
    return psf[:, first : first + side, first : first + side]


def _longer(psf: Tensor, factor: float) -> Tensor:
    """In depth, as with a wrong refractive index."""
    places = _grid(len(psf))
    interpolation = (1 - (places[:, None] / factor - places).abs()).relu()
    return torch.tensordot(interpolation, psf, 1)


def _with_other_wings(psf: Tensor, kind: str, rng: np.random.Generator) -> Tensor:
    has_cone = len(psf) > 1 and kind == "widefield"
    if has_cone and rng.random() < 0.12:  # a narrower cone, as from a lower aperture
        radii = _grid(psf.shape[1]) / rng.uniform(5, 25)
        return psf * (-(radii[:, None] ** 2 + radii**2)).clamp(min=-30).exp()
    if rng.random() < (0.3 if has_cone else 0.12):
        wings = 1 / (1 + psf / psf.max() / log_uniform(rng, 0.003, 0.05))
        return psf * (1 - wings * rng.uniform(-0.4, 0.75))
    return psf


def _as_measured(psf: Tensor, rng: np.random.Generator) -> Tensor:
    """From stars or beads: with their noise, and perhaps without the wings that lie under it."""
    noise = log_uniform(rng, 0.001, 0.03) * torch.from_numpy(rng.standard_normal(psf.shape, np.float32))
    measured = (psf + (psf.max() * psf).sqrt() * noise).relu()
    loses_wings = len(psf) == 1 and rng.random() < 0.5
    return measured * (psf > log_uniform(rng, 1e-4, 3e-3) * psf.max()) if loses_wings else measured


def _pixel_response(scale: int, rng: np.random.Generator) -> Tensor:
    """(SIDE, SIDE): what a sample collects along an axis. It lies amid its pixels, or on the first or the last one."""
    centre = (scale - 1) * rng.choice((0, 0.5, 1), p=(0.2, 0.6, 0.2))
    distances = (_grid(SIDE)[:, None] - _grid(SIDE) + centre).abs()
    return (rng.uniform(0.5, 1) * scale / 2 + 0.5 - distances).clamp(0, 1)


def draw_psfs(rng: np.random.Generator, deep: bool, scale: int = 1) -> Tensor:
    """(2, PLANES or 1, SIDE, SIDE): the believed one and the true one.

    The true core is seldom the wider. That cannot be told from wider sources, and would teach to sharpen all of them.
    """
    planes = int(rng.choice((11, 19, 25, PLANES, PLANES))) if deep else 1
    kind = str(rng.choice(KINDS, p=SHARES_IN_VOLUMES if deep else SHARES_IN_PLANES))
    side = 31 if kind == "bell" else int(rng.choice((31, 47, SIDE, SIDE)))
    instrument = _bell(rng, planes) if kind == "bell" else _optical(rng, planes, kind)
    believed = _cut(instrument(0), side)
    true = _cut(instrument(log_uniform(rng, 0.1, 1.6)), side) if rng.random() < 0.3 else believed
    if deep and kind != "bell" and rng.random() < 0.07:
        true = _longer(true, rng.uniform(1.05, 1.5))
    true = _with_other_wings(true, kind, rng)
    if rng.random() < MEASURED_SHARE[deep]:
        believed = _as_measured(believed, rng)
    margins = [(SIDE - side) // 2] * 4 + [(PLANES - planes) // 2 * deep] * 2
    psfs = pad(torch.stack([believed, true]), margins)
    if scale > 1:
        psfs = _pixel_response(scale, rng) @ psfs @ _pixel_response(scale, rng).T
    return psfs / psfs.sum((1, 2, 3), keepdim=True)
