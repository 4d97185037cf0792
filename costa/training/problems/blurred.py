"""Pictures like users' own: blurred, reduced or only noisy. A batch shares its scale, colours and kind of noise."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from costa.measurement.noise_model import NoiseModel, typical_signal
from costa.operators.convolution.canvas import CroppedData
from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.data_term import NOISE_FLOOR
from costa.simulation import blurs, faults
from costa.simulation.dark_scenes import dark_scene
from costa.simulation.photographs import circular_blur, log_uniform, photograph
from costa.simulation.scenes import with_lights
from costa.simulation.unblurred import noisy
from costa.training.problems.posed import Posed, Scenes, stacked

SCALES, SCALE_SHARES = (1, 2, 3, 4), (0.54, 0.22, 0.06, 0.18)
MASKED_SHARE, WHITE_SHARE = 0.35, 0.68
# What no measurement reaches can only be guessed, and its large errors would drown the rest.
UNREACHED_WEIGHT = 0.15
# How far the automatic noise level scatters about the right one, as the standard deviation of its logarithm.
WHITE_SCATTER, OTHER_SCATTER = 0.04, 0.25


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
    if level < NOISE_FLOOR and rng.random() < 0.4:  # so little noise is hard to read, and is read too high
        level *= log_uniform(rng, 1, 3)
    return {"clean": x, "y": y, "kernel": kernel, "level": min(level, 0.25)}


def _photon_count(x: Tensor, scale: int, rng: np.random.Generator) -> dict[str, Any]:
    assert scale == 1
    kernel = blurs.lens(rng) if rng.random() < 0.9 else blurs.shake(rng, rng.uniform(3, 12))
    x = dark_scene(x, rng)
    # The brightest part of the picture may lie outside this patch.
    x = x * min(1, log_uniform(rng, 0.15, 2)) / circular_blur(kernel, 1, x).y.max().clamp(min=1e-3)
    light = circular_blur(kernel, 1, x).y
    photons = log_uniform(rng, 30, 50_000)
    dark = log_uniform(rng, 0.001, 0.1) / photons
    y = faults.counted(light, rng, photons) + dark**0.5 * faults.white(light, rng)
    background = dark**0.5 * rng.normal(0, 0.4)
    dark, slope = (value * math.exp(rng.normal(0, 0.25)) for value in (dark, 1 / photons))
    variance = dark + slope * typical_signal(light).item()
    if rng.random() < 0.15:
        kernel = blurs.mistaken(kernel, rng)
    noise = {"level": variance**0.5, "dark": dark / variance, "slope": slope / variance}
    return {"clean": x + background, "y": y + background, "kernel": kernel, **noise}


def _lit(x: Tensor, scale: int, rng: np.random.Generator) -> dict[str, Any]:
    (x, white), kernel = with_lights(x, rng), blurs.any_blur(rng, scale)
    y, level = circular_blur(kernel, scale, x).y, white * log_uniform(rng, 0.002, 0.03)
    # Errors count beside the light nearby.
    weight = (white + faults.smoothed(x.mean(1, keepdim=True), 2)).rsqrt()
    return {"clean": x, "y": y + level * faults.white(y, rng), "kernel": kernel, "level": level, "weight": weight}


def _noisy(x: Tensor, scale: int, rng: np.random.Generator) -> dict[str, Any]:
    clean, y, level, _ = noisy(x, rng)
    level *= math.exp(rng.normal(0, OTHER_SCATTER))
    return {"clean": clean, "y": y, "kernel": blurs.reduction(1), "level": level}


KINDS = {"blurred": _photograph, "photons": _photon_count, "lights": _lit, "noisy": _noisy}


def any_scale(shared: np.random.Generator) -> int:
    return int(shared.choice(SCALES, p=SCALE_SHARES))


def draw(kind: str, scenes: Scenes, scale: int, shared: np.random.Generator) -> dict[str, Any]:
    masked, problems = shared.random() < MASKED_SHARE, []
    for x, rng in scenes:
        problem = KINDS[kind](x, scale, rng)
        y, kernel = problem["y"], problem["kernel"]
        if masked or kind == "photons":
            problem["measured"] = _measured(y, kernel, scale, rng) if masked else torch.ones_like(y, dtype=torch.bool)
        problems.append(problem | {"kernel": kernel[None, None]})
    return {"scale": scale, **stacked(problems)}


def pose(drawn: dict[str, Any]) -> Posed:
    clean, y, level, scale = drawn["clean"], drawn["y"], drawn["level"], drawn["scale"]
    row, weight = first_row(drawn["kernel"], *clean.shape[2:]), drawn.get("weight", 1.0)
    photons = NoiseModel(level, drawn["dark"], drawn["slope"]) if "slope" in drawn else None
    if "measured" not in drawn:
        return Posed(FourierData(row, scale, y), level, clean, weight, photons)
    data = CroppedData(row, scale, y, level, drawn["measured"])
    weight = weight * (1 - 2 * data.unreached.mean(1, keepdim=True)).clamp(UNREACHED_WEIGHT, 1)
    return Posed(data, level, clean, weight, photons)
