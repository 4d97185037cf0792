"""A degraded photograph of a random kind, and the level at which to restore it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from costa.problems.fourier import FourierData, first_row
from costa.simulation import blurs, faults

COMMON_NOISE, ANY_NOISE, CAMERA_NOISE = (0.007, 0.035), (0.001, 0.13), (0.001, 0.025)
# The rest of the weight goes to colour, whose errors a denoiser removes far more easily.
LUMINANCE_WEIGHT = 0.85
LEVELS = torch.logspace(-3, -1.15, 40)


class Photograph(NamedTuple):
    y: Tensor
    kernel: Tensor  # the one that the user believes in
    level: float
    white: bool  # nothing is wrong but white noise


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def circular_blur(kernel: Tensor, scale: int, x: Tensor) -> FourierData:
    """The data term whose y is x, blurred and decimated, with no noise."""
    blur = FourierData(first_row(kernel[None, None], *x.shape[2:]), scale, x[..., ::scale, ::scale])
    blur.y = blur.forward(x)
    return blur


def equivalent_level(error: Tensor, blur: FourierData, x: Tensor) -> float:
    """The level for which to set a Wiener filter so that it does best against `error`. For white noise it is σ."""
    colours = error.shape[1]
    spectrum = torch.fft.rfft2(error, norm="ortho")
    power = colours * spectrum.mean(1, keepdim=True).abs().square()
    if colours > 1:
        chroma = (spectrum.abs().square().sum(1, keepdim=True) - power) / (colours - 1)
        power = torch.lerp(chroma, power, LUMINANCE_WEIGHT)
    spread = (x.diff(dim=2).square().mean() + x.diff(dim=3).square().mean()).clamp(min=0.02**2)
    signal, variances = spread * blur.smooth_power, LEVELS.view(-1, 1, 1, 1).square()
    passed = signal / (signal + variances)
    # The expected squared error, less a constant that would take its digits.
    risks = (passed * ((passed - 2) * signal + passed * power) / blur.power.clamp(min=1e-9))[..., 1:].double()
    return LEVELS[risks.sum((1, 2, 3)).argmin()].item()


def _with_faults(x: Tensor, kernel: Tensor, scale: int, rng: np.random.Generator) -> Tensor:
    level = log_uniform(rng, *CAMERA_NOISE)
    if rng.random() < 0.22:
        light = circular_blur(kernel, scale, faults.to_linear(x)).y
        y = faults.to_srgb(faults.counted(light, rng, 0.3 / level**2))
    else:
        y = circular_blur(kernel, scale, x).y
        coarse = rng.random() < 0.3
        noise = faults.grain(y, rng, rng.uniform(0.4, 1.4), rng.random() ** 2) if coarse else faults.white(y, rng)
        y = y + level * noise
    if rng.random() < 0.12:
        y = faults.camera_denoised(y, level, rng.uniform(0.7, 1.5))
    draw = rng.random()
    if draw < 0.36:
        return faults.compressed(y, "JPEG", int(rng.integers(60, 98)), subsampling=2 * int(rng.random() < 0.7))
    return faults.compressed(y, "WEBP", int(rng.integers(60, 96))) if draw < 0.52 else faults.eight_bit(y)


def photograph(x: Tensor, scale: int, rng: np.random.Generator, white_share: float) -> Photograph:
    """x is (1, C, H, W). The blur is circular: crop the result, or mask it, for real borders."""
    reduced = scale > 1 and rng.random() < 0.5
    kernel = blurs.reduction(scale) if reduced else blurs.any_blur(rng, scale)
    if reduced and rng.random() < 0.7:
        return Photograph(faults.eight_bit(circular_blur(kernel, scale, x).y), kernel, 1 / (255 * 12**0.5), True)
    if rng.random() < white_share:
        level = log_uniform(rng, *(COMMON_NOISE if rng.random() < 0.62 else ANY_NOISE))
        y = circular_blur(kernel, scale, x).y
        return Photograph(y + level * faults.white(y, rng), kernel, level, True)
    y = _with_faults(x, kernel, scale, rng)
    if not reduced and kernel.max() < 0.9 and rng.random() < 0.4:
        kernel = blurs.mistaken(kernel, rng)
    blur = circular_blur(kernel, scale, x)
    return Photograph(y, kernel, equivalent_level(y - blur.y, blur, x), False)
