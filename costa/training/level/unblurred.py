"""Examples with no blur. What a noise level costs is measured on one pass of our denoiser, blended by SURE."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.restoration.method import shipped
from costa.restoration.solving.risk_estimate import SMALL_PROBE, weight_beside_y
from costa.simulation import blurs, faults
from costa.simulation.graphics import graphic
from costa.simulation.unblurred import CAMERA_FACTOR, noisy
from costa.training.level.examples import Example, at_level, scene_of, window_of

GRAPHICS_SHARE, REDUCED_SHARE, GREY_SHARE = 0.15, 0.2, 0.35
# The multiples of the right noise level that are tried, on a square of this side.
FACTORS, SIDE = torch.tensor([0.3, 0.6, 1, 1.35, 1.8, 2.8, 5, 12]), 56
# Real cameras want a noise level this many times higher than our simulation of them, as measured on PolyU's pictures.
REAL_CAMERAS = 1.25


def _losses(clean: Tensor, y: Tensor, levels: Tensor, rng: np.random.Generator) -> Tensor:
    start = (y.shape[3] - SIDE) // 2
    clean, y = (each[..., start : start + SIDE, start : start + SIDE] for each in (clean, y))
    sigma, denoise = levels.clamp(max=0.4).view(-1, 1, 1, 1), shipped("compact", y.device)
    probe = SMALL_PROBE * sigma * faults.white(y, rng)
    taken, more = (each - denoise(each, sigma.flatten()) for each in (y.expand_as(probe), y + probe))
    x = faults.eight_bit(y - weight_beside_y(taken, more - taken, probe, sigma.square()) * taken)
    before, after = ((each - clean).square().mean((1, 2, 3)) + 1e-7 for each in (y, x))
    return 10 * (after / before).log10()


def example(x: Tensor, rng: np.random.Generator) -> Example:
    if (draw := rng.random()) < GRAPHICS_SHARE:
        x = graphic(x.shape[3], rng)
    elif draw < GRAPHICS_SHARE + REDUCED_SHARE:  # which makes a texture as fine as noise
        x = interpolate(x, int(x.shape[3] / rng.uniform(1.2, 2)), mode="bicubic", antialias=True).clamp(0, 1)
    clean, y, level, is_camera = noisy(scene_of(x, 1, rng.random() < GREY_SHARE, rng), rng)
    losses = _losses(clean, y, FACTORS * level / (CAMERA_FACTOR if is_camera else 1), rng)
    features, white = window_of(y, blurs.reduction(1), 1, rng)
    tried, lean = (FACTORS * level).log(), math.log(REAL_CAMERAS) * is_camera
    costs = at_level(tried - lean, tried[None], losses[None])
    return Example(features, white, torch.tensor(math.log(level) + lean), tried, costs - costs.min(), losses)
