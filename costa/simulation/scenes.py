"""From a patch of a photograph to a clean scene. Both are (1, C, H, W), with values from 0 to 1."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.simulation import faults
from costa.simulation.dark_scenes import stars
from costa.simulation.graphics import graphic, pattern
from costa.simulation.photographs import log_uniform

REDUCED_SHARE, ENLARGED_SHARE, RECOLOURED_SHARE, WOVEN_SHARE = 0.2, 0.1, 0.25, 0.02


def busier_corner(patch: Tensor, side: int) -> Tensor:
    """Flat sky teaches little, and costs as much as detail."""
    corners = [patch[..., :side, :side], patch[..., -side:, -side:]]
    return max(corners, key=lambda corner: corner.diff(dim=2).square().sum() + corner.diff(dim=3).square().sum())


def _recoloured(x: Tensor, rng: np.random.Generator) -> Tensor:
    x = x[:, rng.permutation(3)] if rng.random() < 0.5 else x
    x = torch.lerp(x.mean(1, keepdim=True), x, log_uniform(rng, 0.9, 2.2))
    return (x * rng.uniform(0.7, 1.25)).clamp(0, 1) ** log_uniform(rng, 0.7, 1.6)


def woven(x: Tensor, rng: np.random.Generator) -> Tensor:
    """With a pattern or a grain that is part of the scene."""
    weave = pattern(x.shape[3], rng) if rng.random() < 0.6 else faults.grain(x, rng, rng.uniform(0.3, 1), 1).sigmoid()
    return torch.lerp(x, x * weave[:, : x.shape[1]], rng.uniform(0.2, 1))


def scene(patch: Tensor, side: int, rng: np.random.Generator, graphics_share: float) -> Tensor:
    """A square in RGB. Reducing hides a file's compression, and enlarging gives the softness of a camera's own size."""
    if rng.random() < graphics_share:
        return graphic(side, rng)
    draw, zoom = rng.random(), 1.0
    if draw < REDUCED_SHARE + ENLARGED_SHARE:
        zoom = rng.uniform(1.3, 2.2) if draw < REDUCED_SHARE else rng.uniform(0.55, 0.95)
    x = busier_corner(patch, min(round(zoom * side), patch.shape[3]))
    x = x if x.shape[3] == side else interpolate(x, side, mode="bicubic", antialias=True).clamp(0, 1)
    x = _recoloured(x, rng) if rng.random() < RECOLOURED_SHARE else x
    return woven(x, rng) if rng.random() < WOVEN_SHARE else x


def with_lights(x: Tensor, rng: np.random.Generator) -> tuple[Tensor, float]:
    """In linear light, far under a few lamps; and where its own white lies."""
    white = log_uniform(rng, 0.03, 0.4)
    lamps = faults.smoothed(stars(x, rng) ** 3, rng.uniform(0.1, 2))
    return white * faults.to_linear(x) + (1 - white) * (2 * lamps / lamps.max().clamp(min=1e-9)).clamp(max=1), white
