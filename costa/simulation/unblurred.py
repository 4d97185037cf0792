"""Pictures that are only to be denoised. Much of them is clean, with detail that looks like noise."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.simulation import blurs, faults
from costa.simulation.camera import developed
from costa.simulation.photographs import LEVELS, log_uniform, wiener_risks
from costa.simulation.scenes import woven

CAMERA_SHARE, WOVEN_SHARE = 0.4, 0.15
# On a camera's coarse noise, the restorer does best this many of LEVELS above a Wiener filter's.
CAMERA_STEPS = 3


class Noisy(NamedTuple):
    clean: Tensor
    y: Tensor
    level: float  # at which to restore it
    risks: Tensor  # of each of LEVELS


def noisy(x: Tensor, rng: np.random.Generator) -> Noisy:
    """x is (1, C, H, W), and square with an even side."""
    kernel, draw = blurs.reduction(1), rng.random()
    if draw < CAMERA_SHARE:
        # At a camera's own resolution, little is sharp.
        zoom, side = log_uniform(rng, 1, 4), x.shape[3]
        x = interpolate(x[..., : round(side / zoom), : round(side / zoom)], side, mode="bicubic").clamp(0, 1)
        pair = developed(rng.uniform(0.4, 1) * x.expand(-1, 3, -1, -1), rng, log_uniform(rng, 0.002, 0.04))
        y, x = pair if x.shape[1] == 3 else (each.mean(1, keepdim=True) for each in pair)
        risks = wiener_risks(x, kernel, 1, y)[(torch.arange(len(LEVELS)) - CAMERA_STEPS).clamp(min=0)]
        risks[:CAMERA_STEPS] *= 1.01
        return Noisy(x, y, LEVELS[risks.argmin()].item(), risks)
    x = woven(x, rng) if draw > 1 - WOVEN_SHARE else x
    level = log_uniform(rng, 0.001, 0.1)
    y = faults.eight_bit(x + level * faults.white(x, rng))
    if compressed := rng.random() < 0.3:
        y = faults.compressed(y, "JPEG", int(rng.integers(60, 98)))
    risks = wiener_risks(x, kernel, 1, y)
    return Noisy(x, y, LEVELS[risks.argmin()].item() if compressed else math.hypot(level, 0.001), risks)
