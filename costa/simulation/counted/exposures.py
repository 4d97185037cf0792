"""A scene through a spread onto a detector, with real borders."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from costa.operators.convolution.circular import first_row
from costa.operators.filling import filled
from costa.simulation.counted.scenes import Shape, Stage
from costa.simulation.counted.spreads import spreads
from costa.simulation.photographs import log_uniform

# How far a scene goes on beyond what is seen of it, across the planes and along them.
BEYOND = (16, 24, 24)
WRONG_SHARE, MASKED_SHARE, SATURATED_SHARE, CLUMPED_SHARE, STRETCHED_SHARE = 0.25, 0.15, 0.08, 0.15, 0.5


class Exposure(NamedTuple):
    """In photons. The last four are what an inspection might find, errors included."""

    clean: Tensor
    y: Tensor
    measured: Tensor
    taps: Tensor
    floor: Tensor
    ground: Tensor
    dark: Tensor
    gain: Tensor


def blurred(scene: Tensor, taps: Tensor) -> Tensor:
    """Circularly."""
    transfer = torch.fft.rfftn(first_row(taps[None, None].to(scene), *scene.shape)[0, 0]).conj()
    return torch.fft.irfftn(transfer * torch.fft.rfftn(scene), scene.shape).clamp(min=0)


def _lit(stage: Stage, taps: Tensor, inside: Shape) -> tuple[Tensor, Tensor, float]:
    """The scene and its blurred light, without the ground; and that ground."""
    rng = stage.rng
    ground = 0.0 if rng.random() < 0.1 else log_uniform(rng, 0.1, 3000 if rng.random() < 0.4 else 100)
    peak = log_uniform(rng, 20, 2e4) if rng.random() < 0.7 else log_uniform(rng, 0.5, 1e6)
    peak *= max(ground / 30, 1) ** 0.5
    scene, light, closed = torch.zeros(stage.shape), torch.zeros(stage.shape), rng.random() < 0.3
    for index, part in enumerate(stage.parts() if rng.random() < 0.985 else []):
        part = stage.enclosed(part, inside) if closed else part
        image = blurred(part, taps)
        brightest = max(image[: inside[0], : inside[1], : inside[2]].max().item(), 0.2 * image.max().item(), 1e-3)
        factor = peak * (log_uniform(rng, 0.01, 1) if index else 1) / brightest
        scene, light = scene + factor * part, light + factor * image
    extra = torch.zeros(stage.shape)
    if rng.random() < 0.3:
        extra += stage.haze() * min(peak, log_uniform(rng, 0.3, 100) * (ground + 1) ** 0.5)
    if rng.random() < (0.04 if stage.deep else 0.15):  # one light far above the rest
        star = torch.zeros(stage.shape)
        star[tuple(rng.integers(stage.shape))] = min(peak * log_uniform(rng, 10, 1e4) / taps.max().item(), 1e8)
        extra += stage.softened(star, rng.uniform(0.2, 1))
    return scene + extra, light + blurred(extra, taps) if extra.any() else light, ground


def _measured(shape: Shape, rng: np.random.Generator) -> Tensor:
    if rng.random() > MASKED_SHARE:
        return torch.ones(shape, dtype=torch.bool)
    measured = torch.from_numpy(rng.random(shape[1:]) > log_uniform(rng, 0.001, 0.2))
    measured[:, rng.integers(shape[2], size=rng.integers(3))] = False
    if rng.random() < 0.6:
        field = Stage((1, *shape[1:]), rng).field(log_uniform(rng, 1, 8))[0]
        measured &= field < rng.uniform(0.6, 2.3)
    return measured.expand(shape)


def _noise(light: Tensor, read: float, rng: np.random.Generator) -> Tensor:
    expected = light.double().numpy()
    noise = torch.from_numpy(rng.poisson(expected) - expected + read * rng.standard_normal(expected.shape)).float()
    if rng.random() < CLUMPED_SHARE:  # resampled onto another grid
        spread = rng.uniform(0.05, 0.25)
        for dim in (1, 2):
            noise = (1 - 2 * spread) * noise + spread * (noise.roll(1, dim) + noise.roll(-1, dim))
        noise *= rng.uniform(1, 1.6) if spread > 0.15 else 1
    return noise


def expose(shape: Shape, rng: np.random.Generator, scale: int = 1) -> Exposure:
    """`shape` is that of the clean image. The kernels of planes all have one size."""
    deep = shape[0] > 1
    whole = tuple(length + beyond * (length > 1) for length, beyond in zip(shape, BEYOND, strict=True))
    wrong = log_uniform(rng, 0.1, 1.4) if rng.random() < WRONG_SHARE else 0.0
    taps, true_taps = spreads(rng, int(rng.choice((9, 15, 21, 27))) if deep else 1, 31, wrong)
    # Widths in depth are hard to measure. If most scenes were thin there, every source would be drawn thin.
    step = log_uniform(rng, 0.8, 3) if deep and rng.random() < STRETCHED_SHARE else 1
    scene, light, ground = _lit(Stage(whole, rng, step), true_taps, shape)
    scene, light = (each[: shape[0], : shape[1], : shape[2]] + ground for each in (scene, light))
    light, draw = light[:, ::scale, ::scale], rng.random()
    # Some detectors count exactly, and in others the photons' own noise is lost in the rest.
    read = 0.0 if draw < 0.25 else log_uniform(rng, 0.3, 8) if draw < 0.88 else 1.5 * light.max().item() ** 0.5
    y, measured = light + _noise(light, read, rng), _measured(tuple(light.shape), rng)
    y = y if measured.all() else filled(y[None], measured[None])[0]
    if rng.random() < SATURATED_SHARE / (1 + deep):
        ceiling = max(log_uniform(rng, 0.1, 0.8) * y.max().item(), y.quantile(0.95).item())
        y, measured = y.clamp(max=ceiling), measured & (y <= ceiling)

    # The darkest place of a file may lie far from this part of it, and haze may hide the true ground.
    noise, darkest = math.sqrt(ground + read**2), light.min().item()
    floor = scene.min().item() if rng.random() < 0.3 else ground
    floor -= (rng.random() ** 2 - 0.05) * noise + rng.uniform(-0.1, 2) * max(darkest - floor, 0)
    floor -= log_uniform(rng, 1, 100) * noise * (rng.random() < 0.15)
    floor = max(floor, 0.0) if rng.random() < 0.6 else floor
    gain = math.exp(rng.normal(0.1, 0.25 if rng.random() < 0.75 else 1))
    dimmest = light.flatten().kthvalue(1 + light.numel() // 12).values.item() if rng.random() < 0.6 else ground
    dark = (dimmest + read**2) * math.exp(rng.normal(0, 0.15 if rng.random() < 0.75 else 0.5))
    return Exposure(
        scene, y, measured, taps, *torch.tensor([floor, max(dimmest, floor), dark, gain], dtype=torch.float32)
    )
