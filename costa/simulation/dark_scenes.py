"""What microscopes and telescopes see: emitters on a dark background, (1, C, H, W), in no particular unit."""

import numpy as np
import torch
from torch import Tensor

from costa.simulation.faults import smoothed, white


def _spots(rows: np.ndarray, columns: np.ndarray, fluxes: np.ndarray, width: float, like: Tensor) -> Tensor:
    down, across = (
        np.exp(-((np.arange(length) - places[:, None]) ** 2) / (2 * width**2))
        for places, length in zip((rows, columns), like.shape[2:], strict=True)
    )
    return torch.from_numpy((down.T * fluxes) @ across).float()[None, None]


def stars(like: Tensor, rng: np.random.Generator) -> Tensor:
    count = 1 + int(like[0, 0].numel() * np.exp(rng.uniform(-7.5, -4.2)))
    rows, columns = (rng.uniform(0, length, count) for length in like.shape[2:])
    fluxes = np.exp(rng.uniform(-rng.uniform(1, 6), 0, count))
    return _spots(rows, columns, fluxes / fluxes.max(), rng.uniform(0.4, 1.2), like)


def filaments(like: Tensor, rng: np.random.Generator) -> Tensor:
    count, length = 1 + int(like[0, 0].numel() * rng.uniform(0, 0.003)), 100
    heading = rng.uniform(0, 7, (count, 1)) + np.cumsum(rng.normal(0, 0.004, (count, length)).cumsum(1), axis=1)
    rows, columns = (
        rng.uniform(0, side, (count, 1)) + 0.5 * (along.cumsum(1) - along.sum(1, keepdims=True) / 2)
        for side, along in zip(like.shape[2:], (np.cos(heading), np.sin(heading)), strict=True)
    )
    fluxes = np.repeat(rng.uniform(0.3, 1, count), length)
    lines = _spots(rows.ravel(), columns.ravel(), fluxes, rng.uniform(0.45, 1.3), like)
    return lines / lines.max().clamp(min=1e-6)


def cells(texture: Tensor, rng: np.random.Generator) -> Tensor:
    field = smoothed(white(texture[:, :1], rng), rng.uniform(3, 12))
    inside = smoothed((field > field.quantile(rng.uniform(0.4, 0.9))).float(), rng.uniform(0.3, 1.2))
    return inside * torch.lerp(torch.ones_like(texture), texture / texture.max().clamp(min=1e-3), rng.random())


def dark_scene(photograph: Tensor, rng: np.random.Generator) -> Tensor:
    draw = rng.random()
    if draw < 0.22:
        return photograph ** rng.uniform(1, 3)
    if draw < 0.58:
        haze = photograph**3 * np.exp(rng.uniform(-6, -1.5)) * (rng.random() < 0.4)
        return stars(photograph, rng) + haze
    fine = filaments(photograph, rng) if rng.random() < 0.7 else stars(photograph, rng)
    return cells(photograph, rng) * rng.uniform(0, 0.7) + fine * (rng.random() < 0.85)
