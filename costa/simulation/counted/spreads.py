"""Point spread functions (d, h, w) of random instruments, each as it is believed to be and as it is."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from costa.simulation.photographs import log_uniform

PUPIL = 64
# From how wrong it is, 0 for not at all, to the spread.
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

    def spread(wrong: float) -> Tensor:
        wide, long = np.exp(wrong * np.abs(errors[:2]) * (0.05, -0.1) + wrong * np.array([-0.01, 0.02])).tolist()
        light = _diffracted(planes, cutoff * wide, sine, step * long, aberrations + 0.2 * wrong * errors[2:], obscured)
        if kind == "sheet":
            return light * (-(_grid(planes) / sheet).square() / 2).clamp(min=-30).exp()[:, None, None]
        return (light / light.max() + 1e-9) ** power if kind == "confocal" else light

    return spread


def _bell(rng: np.random.Generator, planes: int) -> Instrument:
    """A Gaussian, or with Moffat's wings; perhaps drawn out, and leaning."""
    width = rng.uniform(0.9, 2.2) if rng.random() < 0.55 else log_uniform(rng, 0.3, 4)
    widths = np.array([rng.uniform(0.6, 4), width, width * (1 if rng.random() < 0.65 else rng.uniform(0.5, 1))])
    beta, angle = rng.uniform(1.8, 5) if rng.random() < 0.35 else 200.0, rng.uniform(0, math.pi)
    lean, errors = rng.normal(0, 0.4) * (rng.random() < 0.1), rng.normal(0, 1, 6)

    def spread(wrong: float) -> Tensor:
        deep, high, wide = (widths * np.exp(wrong * (0.02 * errors[1:4] - 0.05 * abs(errors[0])))).tolist()
        z, y = _grid(planes)[:, None, None], _grid(PUPIL // 2)[:, None]
        x = _grid(PUPIL // 2) + lean * z
        along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        wings = 1 / (1 / beta + 0.1 * wrong * min(max(errors[4], 0), 1.5))
        squared = (z / deep) ** 2 + (along / high) ** 2 + (across / wide) ** 2
        return (-wings * (squared / (2 * wings - 1)).log1p()).clamp(min=-30).exp()

    return spread


def _cut(light: Tensor, planes: int, side: int) -> Tensor:
    for dim, size in enumerate((planes, side, side)):
        light = light.narrow(dim, light.shape[dim] // 2 - size // 2, size)
    return light / light.sum()


def spreads(rng: np.random.Generator, planes: int, side: int, wrong: float) -> tuple[Tensor, Tensor]:
    """The believed one and the true one, both (planes, side, side). `wrong` is about 1 for a careful guess.

    The true one is seldom the wider. That cannot be told from wider sources, and would teach to sharpen all of them.
    """
    shares = (0.42, 0.15, 0.1, 0.33) if planes > 1 else (0.25, 0.0, 0.0, 0.75)
    kind = str(rng.choice(("widefield", "confocal", "sheet", "bell"), p=shares))
    instrument = _bell(rng, planes) if kind == "bell" else _optical(rng, planes, kind)
    believed = _cut(instrument(0), planes, side)
    if not wrong:
        return believed, believed
    if rng.random() < 0.25:  # measured, with the noise of that
        noise = torch.from_numpy(rng.standard_normal(believed.shape, np.float32))
        measured = (believed + 0.03 * wrong * (believed.max() * believed).sqrt() * noise).clamp(min=0)
        return measured / measured.sum(), believed
    return believed, _cut(instrument(wrong), planes, side)
