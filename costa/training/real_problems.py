"""Problems like users' problems. Each is drawn on the CPU from its patch's own seed, so any device gets the same."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from costa.measurement.noise_model import typical_signal
from costa.simulation import blurs, faults
from costa.simulation.dark_scenes import dark_scene
from costa.simulation.photographs import circular_blur, log_uniform, photograph
from costa.training.patches import Batch

SCALES, SCALE_SHARES = (1, 2, 3, 4), (0.64, 0.21, 0.04, 0.11)
GREY_SHARE, PHOTON_SHARE, MASKED_SHARE, WHITE_SHARE = 0.4, 0.08, 0.4, 0.62
# How far the automatic level scatters about the right one, as the standard deviation of its logarithm.
WHITE_SCATTER, OTHER_SCATTER = 0.04, 0.25


def _busier_corner(patch: Tensor, side: int) -> Tensor:
    """Flat sky teaches little, and costs as much as detail."""
    corners = [patch[..., :side, :side], patch[..., -side:, -side:]]
    return max(corners, key=lambda corner: corner.diff(dim=2).square().sum() + corner.diff(dim=3).square().sum())


def _measured(y: Tensor, kernel: Tensor, scale: int, rng: np.random.Generator) -> Tensor:
    """Hiding the pixels into which a circular blur wraps leaves a problem with real borders."""
    measured = torch.ones_like(y, dtype=torch.bool)
    for dim in (2, 3):
        if rng.random() < 0.55:
            taps = (kernel.abs().sum(3 - dim) > 2e-3).nonzero()[:, 0] - len(kernel) // 2
            reach = min(int(taps.abs().max()) // scale + int(rng.integers(1, 5)), y.shape[dim] // 4)
            measured.narrow(dim, 0, reach).fill_(False)
            measured.narrow(dim, -reach, reach).fill_(False)
    planes = y if rng.random() < 0.25 else y[:, :1]
    draw = rng.random()
    if draw < 0.3:
        field = faults.smoothed(faults.white(planes, rng), log_uniform(rng, 1, 8) / scale)
        measured &= field < field.quantile(rng.uniform(0.7, 0.99))
    elif draw < 0.45:
        measured &= torch.from_numpy(rng.random(tuple(planes.shape))) > log_uniform(rng, 0.003, 0.7)
    return measured


def _photograph(x: Tensor, scale: int, rng: np.random.Generator) -> dict[str, Any]:
    y, kernel, level, white = photograph(x, scale, rng, WHITE_SHARE)
    level *= math.exp(rng.normal(0, WHITE_SCATTER if white else OTHER_SCATTER))
    return {"clean": x, "y": y, "kernel": kernel, "level": min(level, 0.25)}


def _photon_count(x: Tensor, rng: np.random.Generator) -> dict[str, Any]:
    kernel = blurs.lens(rng) if rng.random() < 0.9 else blurs.shake(rng, rng.uniform(3, 12))
    x = dark_scene(x, rng)
    # The brightest part of the picture may lie outside this patch.
    x = x * min(1, log_uniform(rng, 0.15, 2)) / circular_blur(kernel, 1, x).y.max().clamp(min=1e-3)
    light = circular_blur(kernel, 1, x).y
    photons = log_uniform(rng, 30, 50_000)
    dark = log_uniform(rng, 0.001, 0.1) / photons
    y = faults.counted(light, rng, photons) + dark**0.5 * faults.white(light, rng)
    ground = dark**0.5 * rng.normal(0, 0.4)
    dark, slope = (value * math.exp(rng.normal(0, 0.25)) for value in (dark, 1 / photons))
    variance = dark + slope * typical_signal(light).item()
    if rng.random() < 0.15:
        kernel = blurs.mistaken(kernel, rng)
    noise = {"level": variance**0.5, "dark": dark / variance, "slope": slope / variance}
    return {"clean": x + ground, "y": y + ground, "kernel": kernel, **noise}


def draw(batch: Batch) -> dict[str, Any]:
    """The images of a problem are two thirds of a patch across. A batch shares its scale, colours and kind of noise."""
    shared = np.random.default_rng([batch["shared_seed"], 2])
    photons, masked, grey = shared.random(3) < (PHOTON_SHARE, MASKED_SHARE, GREY_SHARE)
    scale = 1 if photons else int(shared.choice(SCALES, p=SCALE_SHARES))
    patches = batch["patches"].cpu().permute(0, 3, 1, 2).contiguous().float() / 255
    if grey or (photons and shared.random() < 0.85):
        patches = patches.mean(1, keepdim=True)
    side = 2 * patches.shape[3] // 3 // scale * scale
    problems = []
    for patch, seed in zip(patches, batch["seeds"], strict=True):
        rng = np.random.default_rng([seed, 3])
        x = _busier_corner(patch[None], side)
        problem = _photon_count(x, rng) if photons else _photograph(x, scale, rng)
        y, kernel = problem["y"], problem["kernel"]
        if masked or photons:
            problem["measured"] = _measured(y, kernel, scale, rng) if masked else torch.ones_like(y, dtype=torch.bool)
        problems.append(problem | {"kernel": kernel[None, None]})
    return {"scale": scale} | {
        name: torch.cat([torch.atleast_1d(torch.as_tensor(each[name])) for each in problems]) for name in problems[0]
    }
