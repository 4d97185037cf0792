"""Trains the networks behind `--noise auto`: python -m costa.training.level OUTPUT.safetensors"""

import argparse
import math
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.datasets.locate import find_images
from costa.diagnosis.level import FORMAT_VERSION, TRAINED_FROM, WINDOW, LevelNetwork, usable_pixels
from costa.diagnosis.level_features import level_features
from costa.diagnosis.photon_noise import find_photon_noise, stabilized
from costa.operators.filling import filled
from costa.operators.kernels.generated import gaussian
from costa.simulation import blurs, faults
from costa.simulation.dark_scenes import dark_scene
from costa.simulation.graphics import graphic
from costa.simulation.photographs import CAMERA_NOISE, LEVELS, circular_blur, log_uniform, photograph, wiener_risks
from costa.simulation.unblurred import noisy
from costa.training.patches import PatchStream

SETS = ("BSD400", "CID22", "GB82")
# Cropping this much leaves real borders.
MARGIN = 16
# Under a level that is too low, a denoiser loses about twice the decibels that a Wiener filter does.
LOW_SIDE = 2.0
GRAPHICS_SHARE = 0.15
# In dB for a factor of e: keeps the level near the right one where it hardly matters.
PULL = 0.3


def _counted(x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """A photon count with its noise made even, the kernel that the user believes in, and the Wiener risks."""
    x, kernel = (dark_scene(x, rng), blurs.lens(rng)) if rng.random() < 0.45 else (x**1.5, blurs.any_blur(rng, 1))
    x = x / circular_blur(kernel, 1, x).y.max().clamp(min=1e-3)
    light, photons = circular_blur(kernel, 1, x).y, log_uniform(rng, 30, 200_000)
    y = faults.counted(light, rng, photons) + log_uniform(rng, 0.03, 1) / photons**0.5 * faults.white(x, rng)
    if rng.random() < 0.2:  # registered or demosaiced
        y = light + faults.smoothed(y - light, rng.uniform(0.4, 1))
    kernel = blurs.mistaken(kernel, rng) if rng.random() < 0.4 else kernel
    risks, photons_found = wiener_risks(x, kernel, 1, y), find_photon_noise(y[0])
    # Times its level, the even image has the unit of y at the typical signal.
    return y if photons_found is None else photons_found.level * stabilized(y, photons_found), kernel, risks


def _regrets(risks: Tensor, level: float, low_side: float) -> Tensor:
    """What each of LEVELS costs in dB, beside `level`."""
    decibels, distance = 10 * (risks + 1e-6).log10(), LEVELS / level
    loss = (decibels - decibels[distance.log().abs().argmin()]).clamp(min=0) * torch.where(distance < 1, low_side, 1)
    return 4 * (loss / 4).log1p()  # hopeless cases must not set the level of all the others


def _problem(x: Tensor, scale: int, rng: np.random.Generator, draw: float) -> tuple[Tensor, Tensor, float, Tensor]:
    """y, the kernel that the user believes in, the right level, and the Wiener risks."""
    if draw < 0.16:
        y, kernel, risks = _counted(x, rng)
        return y, kernel, LEVELS[risks.argmin()].item(), risks
    if draw < 0.25:  # a width that was guessed
        width = rng.uniform(0.8, 2.6)
        y = circular_blur(gaussian(width, blurs.SIZE), 1, x).y + log_uniform(rng, *CAMERA_NOISE) * faults.white(x, rng)
        y, kernel, white = faults.eight_bit(y), gaussian(width * math.exp(rng.normal(0.12, 0.2)), blurs.SIZE), False
    else:
        y, kernel, level, white = photograph(x, scale, rng, white_share=0.35)
        y = faults.eight_bit(y) if level > 0.004 and rng.random() < 0.5 else y
    if 0.25 < draw < 0.27:  # another picture's kernel
        kernel, white = blurs.any_blur(rng, 1), False
    risks = wiener_risks(x, kernel, scale, y)
    return y, kernel, level if white else LEVELS[risks.argmin()].item(), risks


def _unblurred(x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, float, Tensor]:
    _, y, level, risks = noisy(x, rng)
    return y, blurs.reduction(1), level, risks


def _example(x: Tensor, rng: np.random.Generator, unblurred: bool) -> tuple[Tensor, ...]:
    draw = rng.random()
    x = graphic(x.shape[3], rng) if unblurred and rng.random() < GRAPHICS_SHARE else x
    scale = 1 if draw < 0.84 or unblurred else int(rng.choice((2, 2, 3, 4)))
    side = min(scale * int(rng.integers(TRAINED_FROM, WINDOW + 1)) + 2 * MARGIN, x.shape[3])
    x = x[..., : side - side % (8 * scale), : side - side % (8 * scale)]
    grey = rng.random() < 0.25 if unblurred else draw < 0.13 or rng.random() < 0.3
    x = x.mean(1, keepdim=True) if grey else x
    if rng.random() < 0.15:  # the lens was soft before the shake
        x = faults.smoothed(x, rng.uniform(0.4, 1))
    y, kernel, level, risks = _unblurred(x, rng) if unblurred else _problem(x, scale, rng, draw)
    margin, measured = MARGIN // scale, None
    y = y[..., margin:-margin, margin:-margin]
    if rng.random() < 0.12:
        field = faults.smoothed(faults.white(y[:, :1], rng), log_uniform(rng, 2, 15))[0]
        y = filled(y, measured := field < field.quantile(rng.uniform(0.55, 0.99)))
    features, white = level_features(y[0], kernel, scale, usable_pixels(y[0], measured))
    return features, white.log(), torch.tensor(math.log(level)), _regrets(risks, level, 0.5 if unblurred else LOW_SIDE)


def training_files() -> list[Path]:
    """set3c's starfish is a crop of the one that is left out."""
    return [file for name in SETS for file in find_images(name) if file.name != "12003.jpg"]


def examples(count: int, seed: int = 0, unblurred: bool = False) -> list[Tensor]:
    """Features, the logarithms of the white estimate and of the right level, and what each of LEVELS costs."""
    stream, drawn = PatchStream(training_files(), 256, range(1), seed, patches_per_decode=2), []
    for index in tqdm(range(count), "examples", disable=None):
        batch = stream[index]
        x = batch["patches"].permute(0, 3, 1, 2).contiguous().float() / 255
        if x[..., :96, :96].std() > 0.01:
            drawn.append(_example(x, np.random.default_rng(batch["seeds"]), unblurred))
    return [torch.stack(column) for column in zip(*drawn, strict=True)]


def cost(guess: Tensor, right: Tensor, regrets: Tensor) -> Tensor:
    """In dB, for the logarithms of a guessed level and of the right one."""
    place = ((guess - LEVELS[0].log()) / (LEVELS[1] / LEVELS[0]).log()).clamp(0, len(LEVELS) - 1)
    nearness = (1 - (place[:, None] - torch.arange(len(LEVELS))).abs()).clamp(min=0)
    return (nearness * regrets).sum(1) + PULL * (guess - right).abs()


def fit(features: Tensor, white: Tensor, right: Tensor, regrets: Tensor, epochs: int = 80) -> LevelNetwork:
    torch.manual_seed(0)
    network = LevelNetwork(features.shape[1])
    network.mean, network.spread = features.mean(0), features.std(0) + 1e-3
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.15)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=epochs * math.ceil(len(right) / 128))
    for _ in range(epochs):
        for chosen in torch.randperm(len(right)).split(128):
            optimizer.zero_grad()
            cost(white[chosen] + network(features[chosen]), right[chosen], regrets[chosen]).mean().backward()
            optimizer.step()
            schedule.step()
    return network.eval()


def save(blurred: LevelNetwork, unblurred: LevelNetwork, path: Path) -> None:
    networks = torch.nn.ModuleDict({"blurred": blurred, "unblurred": unblurred})
    safetensors.torch.save_file(networks.state_dict(), path, {"format_version": str(FORMAT_VERSION)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--examples", type=int, default=20_000)
    arguments = parser.parse_args()
    drawn = examples(arguments.examples), examples(max(arguments.examples // 2, 2), unblurred=True)
    blurred, unblurred = (fit(features, white, right, regrets) for features, white, right, regrets in drawn)
    save(blurred, unblurred, arguments.output)
