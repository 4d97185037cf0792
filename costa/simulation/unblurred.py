"""Pictures that are only to be denoised. Much of them is clean, with detail that looks like noise."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate

from costa.simulation import blurs, faults
from costa.simulation.camera import developed
from costa.simulation.photographs import equivalent_level, log_uniform
from costa.simulation.scenes import woven

CAMERA_SHARE, WOVEN_SHARE, LESSENED_SHARE = 0.4, 0.15, 0.65
# The level of a camera's coarse noise is this many times that of a Wiener filter, or of one pass of a denoiser.
CAMERA_FACTOR = 1.8


class Noisy(NamedTuple):
    clean: Tensor
    y: Tensor
    level: float  # at which to restore it
    is_camera: bool


def noisy(x: Tensor, rng: np.random.Generator) -> Noisy:
    """x is (1, C, H, W), and square with an even side."""
    kernel, draw = blurs.reduction(1), rng.random()
    if draw < CAMERA_SHARE:
        # At a camera's own resolution, little is sharp.
        zoom, side = log_uniform(rng, 1, 7), x.shape[3]
        x = interpolate(x[..., : round(side / zoom), : round(side / zoom)], side, mode="bicubic").clamp(0, 1)
        scene, level = rng.uniform(0.4, 1) * x.expand(-1, 3, -1, -1), log_uniform(rng, 0.003, 0.06)
        pair = developed(scene, rng, level, lessened=rng.random() < LESSENED_SHARE)
        y, x = pair if x.shape[1] == 3 else (each.mean(1, keepdim=True) for each in pair)
        return Noisy(x, y, CAMERA_FACTOR * equivalent_level(x, kernel, 1, y), True)
    x = woven(x, rng) if draw > 1 - WOVEN_SHARE else x
    level = log_uniform(rng, 0.001, 0.1)
    y = faults.eight_bit(x + level * faults.white(x, rng))
    if compressed := rng.random() < 0.3:
        y = faults.compressed(y, "JPEG", int(rng.integers(60, 98)))
    return Noisy(x, y, equivalent_level(x, kernel, 1, y) if compressed else math.hypot(level, 0.001), False)
