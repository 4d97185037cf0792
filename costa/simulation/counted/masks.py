"""Which samples of a volume (D, H, W) were measured."""

import numpy as np
import torch
from torch import Tensor

from costa.simulation.counted.scenes import Shape, Stage
from costa.simulation.photographs import log_uniform

MASKED_SHARE = 0.2


def _dead_pixels(shape: Shape, rng: np.random.Generator) -> Tensor:
    measured = torch.from_numpy(rng.random(shape[1:]) > log_uniform(rng, 0.001, 0.2))
    measured[:, rng.integers(shape[2], size=rng.integers(3))] = False
    measured[rng.integers(shape[1], size=rng.integers(3))] = False
    return measured


def _blobs(shape: Shape, rng: np.random.Generator) -> Tensor:
    stage = Stage(shape if rng.random() < 0.5 else (1, *shape[1:]), rng)
    return stage.field(log_uniform(rng, 1, 8)) < rng.uniform(0.6, 2.3)


def _wedge_or_tile(shape: Shape, rng: np.random.Generator) -> Tensor:
    """Beyond a slanted plane, as after deskewing or turning; or a corner of a mosaic."""
    places = np.indices(shape).T - rng.uniform(0.25, 0.75, 3) * shape
    if rng.random() < 0.5:
        return torch.from_numpy((places[..., 1:] * rng.choice((-1, 1), 2) < 0).any(-1).T)
    heights = places @ (rng.normal(size=3) * (np.arange(3) != rng.integers(3)))
    return torch.from_numpy(np.quantile(heights, rng.uniform(0.6, 0.95)) >= heights.T)


def _missing_planes(shape: Shape, rng: np.random.Generator) -> Tensor:
    measured = torch.ones(shape[0], 1, 1, dtype=torch.bool)
    for first in rng.integers(shape[0], size=rng.integers(1, 3)):
        measured[first : first + rng.choice((1, 1, 2, 3))] = False
    return measured


def draw_mask(shape: Shape, rng: np.random.Generator) -> Tensor:
    measured = torch.ones(shape, dtype=torch.bool)
    if rng.random() < MASKED_SHARE:
        kinds = [_dead_pixels, _blobs, _wedge_or_tile] + [_missing_planes] * (shape[0] > 6)
        for kind in rng.choice(len(kinds), rng.choice((1, 1, 2))):
            measured &= kinds[kind](shape, rng)
    return measured
