"""What the host draws for one exposure. All specimens of a shape and a scale stack, for `expose` on the device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from costa.operators.convolution.canvas import fast_length
from costa.simulation.counted.masks import draw_mask
from costa.simulation.counted.psfs import draw_psfs
from costa.simulation.counted.scenes import Shape, Stage
from costa.simulation.photographs import log_uniform

# How far a scene goes on beyond what is seen of it, across the planes and along them.
BEYOND = (16, 24, 24)
# In a plane and in a volume.
STARS_ON_NEBULA_SHARE = (0.14, 0.04)


class Specimen(NamedTuple):
    layers: Tensor  # (4, *canvas): two structures, a nebula and spots, each with a maximum of 1
    peaks: Tensor  # (4,): of each layer's image, in photons; but that of the spots in deviations of the noise
    background: Tensor  # in photons
    psfs: Tensor  # the believed one and the true one
    measured: Tensor  # like y
    flat_field: Tensor  # like a plane of y: smooth, with a spread of 1


def draw_specimen(inside: Shape, rng: np.random.Generator, scale: int = 1) -> Specimen:
    """`inside` is the shape of the clean image."""
    deep = inside[0] > 1
    canvas = tuple(
        1 if n == 1 else fast_length(n + more, largest_factor=7) for n, more in zip(inside, BEYOND, strict=True)
    )
    # Widths in depth are hard to measure. If most scenes were thin there, every source would be drawn thin.
    stage = Stage(canvas, rng, log_uniform(rng, 0.8, 3) if deep and rng.random() < 0.5 else 1)
    background = log_uniform(rng, 0.1, 3000 if rng.random() < 0.4 else 100) * (rng.random() < 0.9)
    peak = log_uniform(rng, 10, 3e4) if rng.random() < 0.72 else log_uniform(rng, 0.5, 1e6)
    peak *= max(background / 30, 1) ** 0.5
    layers, peaks = torch.zeros(4, *canvas), torch.zeros(4)
    if rng.random() < STARS_ON_NEBULA_SHARE[deep]:
        peak = log_uniform(rng, 300, 3e5)
        layers[0], peaks[0] = stage.spots() if rng.random() < 0.5 else stage.points(), peak
        layers[2], peaks[2] = stage.nebula(), peak * log_uniform(rng, 0.005, 0.7)
    else:
        if rng.random() < 0.97:
            layers[0], peaks[0] = stage.structure(inside), peak
        if rng.random() < 0.33:
            layers[2], peaks[2] = stage.nebula(), peak * log_uniform(rng, 0.003, 1.5)
    if rng.random() < 0.35:
        layers[1], peaks[1] = stage.structure(inside), peak * log_uniform(rng, 0.004, 1)
    if rng.random() < (0.55 if deep else 0.45):
        faint = rng.random() < (0.65 if deep else 0.4)
        layers[3], peaks[3] = stage.spots(), log_uniform(rng, 4, 80) if faint else log_uniform(rng, 30, 3000)
    layers /= layers.amax((1, 2, 3), keepdim=True).clamp(min=1e-12)
    samples = (inside[0], inside[1] // scale, inside[2] // scale)
    flat_field = Stage((1, *samples[1:]), rng).field(log_uniform(rng, 4, 30), 4)
    psfs, measured = draw_psfs(rng, deep, scale), draw_mask(samples, rng)
    return Specimen(layers, peaks, torch.tensor(background).float(), psfs, measured, flat_field)


def stacked(specimens: list[Specimen]) -> Specimen:
    return Specimen(*map(torch.stack, zip(*specimens, strict=True)))
