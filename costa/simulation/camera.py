"""A photograph at high ISO, as a camera develops it. Images are (1, 3, H, W) in sRGB, with even sides."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from costa.simulation import faults


def _demosaiced(light: Tensor) -> Tensor:
    """From the samples of a Bayer mosaic: green by its neighbours, and the other colours by their difference to it."""
    sites = torch.zeros_like(light)
    sites[:, 0, ::2, ::2] = sites[:, 1, ::2, 1::2] = sites[:, 1, 1::2, ::2] = sites[:, 2, 1::2, 1::2] = 1
    tent = torch.tensor([1.0, 2, 1]).outer(torch.tensor([1.0, 2, 1])).expand(3, 1, 3, 3)

    def between(values: Tensor) -> Tensor:
        total, weight = (conv2d(pad(each, (1,) * 4, "circular"), tent, groups=3) for each in (sites * values, sites))
        return torch.where(sites > 0, values, total / weight)

    green = between(light)[:, 1:2]
    return green + between(light - green)


def _lessened(noise: Tensor, rng: np.random.Generator) -> Tensor:
    """By a denoiser that spares the scene's edges. Most take the finest grain, and much of the colour."""
    noise = torch.lerp(noise, faults.smoothed(noise, rng.uniform(0.6, 1.8)), rng.uniform(0.5, 1))
    return torch.lerp(noise.mean(1, keepdim=True), noise, rng.uniform(0.2, 1))


def developed(x: Tensor, rng: np.random.Generator, level: float, lessened: bool = False) -> tuple[Tensor, Tensor]:
    """One frame, and what the mean of many would be. `level` is about the sensor's noise at mid-grey, as displayed."""
    balance = torch.tensor([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)]).view(1, 3, 1, 1)
    light, photons = faults.to_linear(x) / balance, 0.25 / level**2
    raw = faults.counted(light, rng, photons) + rng.uniform(0.5, 4) / photons * faults.white(light, rng)
    # What the camera's own denoiser leaves is coarse, and much of it colour.
    raw = raw + rng.uniform(0, 0.06) * level * light.sqrt() * faults.grain(light, rng, rng.uniform(2, 6), rng.random())
    saturation, chroma_blur, softness = rng.uniform(1, 1.6), rng.uniform(0.3, 3.5), rng.uniform(0.5, 1.6)
    smoothing, sharpening = rng.uniform(0.4, 1) * (rng.random() < 0.88), rng.uniform(0, 1)

    def develop(raw: Tensor) -> Tensor:
        colour = faults.to_srgb(_demosaiced(raw * balance).clamp(0, 1))
        grey = colour.mean(1, keepdim=True)
        chroma = saturation * faults.smoothed(colour - grey, chroma_blur)
        grey = torch.lerp(grey, faults.smoothed(grey, softness), smoothing)
        return (grey + sharpening * (grey - faults.smoothed(grey, 1.2)) + chroma).clamp(0, 1)

    clean, y, quality = develop(light), develop(raw), int(rng.integers(70, 99))
    y = (clean + _lessened(y - clean, rng)).clamp(0, 1) if lessened else y
    if rng.random() < 0.3:
        y = faults.camera_denoised(y, rng.uniform(0.1, 0.5) * level, softness)
    y = faults.compressed(y, "JPEG", quality, subsampling=int(rng.integers(3))) if rng.random() < 0.85 else y
    return faults.eight_bit(y), clean
