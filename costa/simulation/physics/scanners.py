"""MRI: where k-space is sampled, the coils' maps, and the phase of an image. All are for squares."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.simulation import faults
from costa.simulation.photographs import log_uniform


def _lines(offsets: Tensor, share: float, rng: np.random.Generator) -> Tensor:
    if rng.random() < 0.3:
        return (offsets + int(rng.integers(8))) % max(round(1.3 / share), 2) == 0
    keys = torch.from_numpy(rng.random(len(offsets))) * (offsets.abs() + len(offsets) * log_uniform(rng, 0.03, 2))
    return keys < keys.quantile(0.85 * share)


def _discs(radius: Tensor, share: float, rng: np.random.Generator) -> Tensor:
    """Noise without its low frequencies has peaks that keep their distance, as Poisson discs do."""
    noise = faults.white(radius[None, None], rng)
    ranks = (noise - (rng.random() < 0.75) * faults.smoothed(noise, 0.5 / share**0.5)).flatten().argsort().argsort()
    keys = ranks.view_as(radius) * (radius + len(radius) * log_uniform(rng, 0.05, 5))
    return keys < keys.quantile(share)


def _spokes(offsets: Tensor, share: float, rng: np.random.Generator) -> Tensor:
    count = max(round(1.1 * share * len(offsets)), 6)
    angles = math.pi * (torch.arange(count) * (0.618 if rng.random() < 0.5 else 1 / count) + rng.random())
    distances = offsets[:, None, None] * angles.cos() + offsets[:, None] * angles.sin()
    return distances.abs().amin(2) < 0.5


def sampling(side: int, rng: np.random.Generator) -> Tensor:
    """(side, side): lines, discs or spokes about a full middle, sometimes with a part of one half left out."""
    offsets, share, draw = torch.arange(side) - side // 2, log_uniform(rng, 0.12, 0.5), rng.random()
    middle = offsets.abs() <= 2 + rng.random() * max(0.07 * side - 2, 0)
    if draw < 0.58:
        mask = (middle | _lines(offsets, share, rng) | (draw < 0.03)).expand(side, -1)
    elif draw < 0.85:
        mask = _discs(torch.hypot(offsets[:, None].float(), offsets.float()), share, rng) | (middle[:, None] & middle)
    else:
        mask = _spokes(offsets, share, rng)
    if draw < 0.03 or rng.random() < 0.12:
        mask = mask & (offsets * rng.choice((-1, 1)) < rng.uniform(0.08, 0.3) * side)
    return mask.T if rng.random() < 0.5 else mask


def _smooth(side: int, knots: int, rng: np.random.Generator) -> Tensor:
    return interpolate(faults.white(torch.empty(1, 1, knots, knots), rng), side, mode="bicubic", align_corners=True)


def coil_maps(side: int, coils: int, rng: np.random.Generator) -> Tensor:
    """(1, coils, side, side), of loops round the picture. Their squares sum to 1."""
    steps, turns = torch.linspace(-1, 1, side), 2 * math.pi * (torch.arange(coils) + rng.random()) / coils
    offsets = torch.complex(*torch.meshgrid(steps, steps, indexing="ij"))
    offsets = offsets - torch.polar(torch.tensor(rng.uniform(1.5, 2.5)), turns).view(-1, 1, 1)
    maps = offsets.abs() ** -rng.uniform(0, 2) / offsets
    return (maps / torch.linalg.vector_norm(maps, dim=0))[None]


def _tissue(image: Tensor, rng: np.random.Generator) -> Tensor:
    """1 where the picture is of one shade, within a region. Its edges are those of the picture, as fat's are."""
    shade = faults.smoothed(image, 0.6) / image.max().clamp(min=1e-6)
    alike = (shade - rng.uniform(0.1, 1)).abs() < rng.uniform(0.08, 0.3)
    region = _smooth(image.shape[3], int(rng.integers(3, 12)), rng) + rng.uniform(-1, 1)
    return faults.smoothed(alike * (4 * region).sigmoid(), rng.uniform(0.4, 1))


def _vessels(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Scattered spots of either sign, of up to 1."""
    spots = faults.white(image, rng) * torch.from_numpy(rng.random(tuple(image.shape)) < 0.002)
    spots = faults.smoothed(spots, rng.uniform(0.6, 1.8))
    return spots / spots.abs().max().clamp(min=1e-6)


def with_phase(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Of (1, 1, side, side). Most of it is smooth, but fat and flowing blood have their own."""
    side = image.shape[3]
    phase = _smooth(side, int(rng.integers(2, 6)), rng) * rng.uniform(0, 1.3)
    if rng.random() < 0.75:
        phase = phase + log_uniform(rng, 0.01, 0.25) * _smooth(side, max(side // int(rng.integers(3, 10)), 2), rng)
        phase = phase + rng.normal(0, 0.3) * faults.smoothed(image, rng.uniform(0.3, 3))
        phase = phase + sum(rng.normal(0, 0.5) * _tissue(image, rng) for _ in range(rng.integers(4)))
        phase = phase + log_uniform(rng, 0.1, 2) * _vessels(image, rng)
    return image * torch.polar(torch.ones_like(phase), phase * (rng.random() < 0.85))


def ringing(image: Tensor, rng: np.random.Generator) -> Tensor:
    """A scanner keeps all frequencies up to its last, where a resized picture has lost half. So its edges ring."""
    gain = 1 + max(rng.uniform(-0.5, 1.2), 0) * (2 * torch.fft.fftfreq(image.shape[3])).abs() ** 3
    return torch.fft.ifft2(torch.fft.fft2(image) * gain[:, None] * gain)
