"""What a noise-level network learns from: the features of a window, and what each level would cost there."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.datasets.locate import find_images
from costa.diagnosis.level import TRAINED_FROM, WINDOW, usable_pixels
from costa.diagnosis.level_features import level_features
from costa.operators.filling import filled
from costa.simulation import faults
from costa.simulation.photographs import log_uniform
from costa.training.patches import PatchStream

SETS = ("BSD400", "CID22", "GB82")
# Cropping this much leaves real borders.
MARGIN = 16


class Example(NamedTuple):
    """Levels are logarithms, and costs are decibels."""

    features: Tensor
    white: Tensor
    right: Tensor
    tried: Tensor  # rising levels
    regrets: Tensor  # of each, beside the best
    losses: Tensor  # of each, beside leaving the picture alone; 0 where that is not known


def at_level(guess: Tensor, tried: Tensor, values: Tensor) -> Tensor:
    """Between the levels that were tried, and constant beyond them."""
    passed = ((guess[:, None] - tried[:, :-1]) / tried.diff(dim=1)).clamp(0, 1)
    return values[:, 0] + (passed * values.diff(dim=1)).sum(1)


def training_files() -> list[Path]:
    """set3c's starfish is a crop of the one that is left out."""
    return [file for name in SETS for file in find_images(name) if file.name != "12003.jpg"]


def scene_of(x: Tensor, scale: int, grey: bool, rng: np.random.Generator) -> Tensor:
    side = min(scale * int(rng.integers(TRAINED_FROM, WINDOW + 1)) + 2 * MARGIN, x.shape[3])
    x = x[..., : side - side % (8 * scale), : side - side % (8 * scale)]
    x = x.mean(1, keepdim=True) if grey else x
    return faults.smoothed(x, rng.uniform(0.4, 1)) if rng.random() < 0.15 else x  # the lens was soft


def window_of(y: Tensor, kernel: Tensor, scale: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The features, and the logarithm of the white noise level. Some windows have holes."""
    margin, measured = MARGIN // scale, None
    y = y[..., margin:-margin, margin:-margin]
    if rng.random() < 0.12:
        field = faults.smoothed(faults.white(y[:, :1], rng), log_uniform(rng, 2, 15))[0]
        y = filled(y, measured := field < field.quantile(rng.uniform(0.55, 0.99)))
    features, white = level_features(y[0], kernel, scale, usable_pixels(y[0], measured))
    return features, white.log()


@torch.no_grad()
def examples(make: Callable[[Tensor, np.random.Generator], Example], count: int, seed: int = 0) -> Example:
    stream, drawn = PatchStream(training_files(), 256, range(1), seed, patches_per_decode=2), []
    for index in tqdm(range(count), "examples", disable=None):
        batch = stream[index]
        x = batch["patches"].permute(0, 3, 1, 2).contiguous().float() / 255
        if x[..., :96, :96].std() > 0.01:
            drawn.append(make(x, np.random.default_rng(batch["seeds"])))
    return Example(*map(torch.stack, zip(*drawn, strict=True)))
