"""Trains the network behind `--noise auto`: python -m costa.training.level OUTPUT.safetensors"""

import argparse
import math
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.datasets.locate import find_images
from costa.diagnosis.level import FORMAT_VERSION, WINDOW, LevelNetwork, usable_pixels
from costa.diagnosis.level_features import FINEST_GAIN, level_features
from costa.diagnosis.photon_noise import find_counting
from costa.problems.filling import filled
from costa.simulation import blurs, faults
from costa.simulation.dark_scenes import dark_scene
from costa.simulation.photographs import Photograph, circular_blur, equivalent_level, log_uniform, photograph
from costa.training.patches import PatchStream

SETS = ("BSD400", "CID22", "GB82")
# Cropping this much leaves real borders.
MARGIN = 16
# The quantile to aim for. Under blur, too low a level costs more than too high a one; without blur, far less.
BLURRED_QUANTILE, SHARP_QUANTILE = 0.6, 0.25


def _dark(x: Tensor, rng: np.random.Generator) -> Photograph:
    kernel, x = blurs.lens(rng), dark_scene(x, rng)
    blur = circular_blur(kernel, 1, x / circular_blur(kernel, 1, x).y.max().clamp(min=1e-3))
    photons = log_uniform(rng, 30, 50_000)
    y = faults.counted(blur.y, rng, photons) + log_uniform(rng, 0.03, 1) / photons**0.5 * faults.white(x, rng)
    if rng.random() < 0.25:  # registered or demosaiced
        y = blur.y + faults.smoothed(y - blur.y, rng.uniform(0.4, 1))
    light = blur.y
    if counting := find_counting(y[0]):
        y, light = counting.stabilized(y), counting.stabilized(light)
    unit = y.max() - y.min()
    level = equivalent_level((y - light) / unit, blur, x / x.max().clamp(min=1e-6))
    return Photograph(y / unit, kernel, level, False)


def _example(x: Tensor, rng: np.random.Generator) -> tuple[Tensor, float]:
    draw = rng.random()
    scale = 1 if draw < 0.8 else int(rng.choice((2, 2, 3, 4)))
    side = min(scale * (int(rng.integers(64, WINDOW + 1)) + 2 * MARGIN // scale), x.shape[3]) // (4 * scale) * 4 * scale
    x = x[..., :side, :side]
    x = x.mean(1, keepdim=True) if draw < 0.07 or rng.random() < 0.3 else x
    if rng.random() < 0.15:  # the lens was soft before the shake
        x = faults.smoothed(x, rng.uniform(0.4, 1))
    y, kernel, level, _ = _dark(x, rng) if draw < 0.07 else photograph(x, scale, rng, white_share=0.3)
    if 0.07 < draw < 0.1:  # another picture's kernel
        blur = circular_blur(kernel := blurs.any_blur(rng, 1), 1, x)
        level = equivalent_level(y - blur.y, blur, x)
    elif draw > 0.1 and level > 0.004 and rng.random() < 0.5:
        y = faults.eight_bit(y)
    y, measured = y[..., MARGIN // scale : -(MARGIN // scale), MARGIN // scale : -(MARGIN // scale)], None
    if rng.random() < 0.12:
        field = faults.smoothed(faults.white(y[:, :1], rng), log_uniform(rng, 2, 15))
        measured = field < field.quantile(rng.uniform(0.55, 0.99))
        y = filled(y, measured)
    features, white = level_features(
        y[0], kernel, scale, usable_pixels(y[0], None if measured is None else measured[0])
    )
    return features, math.log(level / white)


def examples(count: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Features, and the logarithm of the right level over the white estimate."""
    files = [file for name in SETS for file in find_images(name) if file.name != "12003.jpg"]
    stream, drawn = PatchStream(files, 288, range(1), seed, patches_per_decode=1), []
    for index in tqdm(range(count), "examples", disable=None):
        batch = stream[index]
        x = batch["patches"].permute(0, 3, 1, 2).contiguous().float() / 255
        if x[..., :96, :96].std() > 0.01:
            drawn.append(_example(x, np.random.default_rng(batch["seeds"])))
    return torch.stack([features for features, _ in drawn]), torch.tensor([target for _, target in drawn])


def fit(features: Tensor, targets: Tensor, epochs: int = 80) -> LevelNetwork:
    torch.manual_seed(0)
    network = LevelNetwork(features.shape[1])
    network.mean, network.spread = features.mean(0), features.std(0) + 1e-3
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=epochs * math.ceil(len(targets) / 128))
    sharpness = (features[:, FINEST_GAIN].exp() / 0.3).clamp(max=1)
    quantiles = BLURRED_QUANTILE + (SHARP_QUANTILE - BLURRED_QUANTILE) * sharpness
    for _ in range(epochs):
        for chosen in torch.randperm(len(targets)).split(128):
            short = targets[chosen] - network(features[chosen])
            optimizer.zero_grad()
            (
                short * (quantiles[chosen] - (short < 0).float())
                + 0.15 * (1 - sharpness[chosen]) * short.clamp(-1, 1.5).square()
            ).mean().backward()
            optimizer.step()
            schedule.step()
    return network.eval()


def save(network: LevelNetwork, path: Path) -> None:
    safetensors.torch.save_file(network.state_dict(), path, {"format_version": str(FORMAT_VERSION)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--examples", type=int, default=10_000)
    arguments = parser.parse_args()
    save(fit(*examples(arguments.examples)), arguments.output)
