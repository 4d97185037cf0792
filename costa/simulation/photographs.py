"""A degraded photograph of a random kind, and the noise level at which to restore it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from costa.operators.convolution.circular import FourierData, first_row
from costa.simulation import blurs, faults

COMMON_NOISE, ANY_NOISE, CAMERA_NOISE = (0.007, 0.035), (0.001, 0.13), (0.001, 0.025)
# The rest of the weight goes to colour, whose errors a denoiser removes far more easily.
LUMINANCE_WEIGHT = 0.85
# Of the blurred photographs that have more wrong than white noise, these have a kernel whose width is a guess.
GUESSED_SHARE = 0.2
LEVELS = torch.logspace(-3, -1, 25)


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


def _weighted_product(a: Tensor, b: Tensor) -> Tensor:
    """The cross spectrum of two images (1, C, h, w), mostly that of their luminance."""
    colours, (first, second) = a.shape[1], (torch.fft.rfft2(image, norm="ortho") for image in (a, b))
    luminance = colours * (first.mean(1, keepdim=True) * second.mean(1, keepdim=True).conj()).real
    if colours == 1:
        return luminance
    chroma = ((first * second.conj()).real.sum(1, keepdim=True) - luminance) / (colours - 1)
    return torch.lerp(chroma, luminance, LUMINANCE_WEIGHT)


def _ring_means(power: Tensor, height: int, width: int) -> Tensor:
    rings = (24 * torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width)).sqrt()).long()
    return (rings.flatten().bincount(power.flatten()) / rings.flatten().bincount().clamp(min=1))[rings]


def wiener_risks(x: Tensor, kernel: Tensor, scale: int, y: Tensor) -> Tensor:
    """The squared error of this scene's Wiener filter, set for each of LEVELS. White noise puts the least at σ."""
    blur = circular_blur(kernel.double(), scale, x.double())
    gain, light = blur.power.clamp(min=1e-24), blur.y - blur.y.mean((2, 3), keepdim=True)
    error = y - blur.y
    signal, noise, shared = (_weighted_product(*pair) for pair in ((light, light), (error, error), (error, light)))
    expected = gain * _ring_means(signal / gain, *y.shape[2:])
    passed = expected / (expected + LEVELS.view(-1, 1, 1, 1).square())
    # An error that follows the picture, as that of too wide a kernel does, harms more than noise would.
    risks = (1 - passed).square() * signal + passed.square() * noise - 2 * (1 - passed) * passed * shared
    return (risks / gain).mean((1, 2, 3)).float()


def input_risk(x: Tensor, y: Tensor) -> Tensor:
    """The squared error of y itself, weighed as in `wiener_risks`."""
    return _weighted_product(y - x, y - x).mean()


def equivalent_level(x: Tensor, kernel: Tensor, scale: int, y: Tensor) -> float:
    """The level of the white noise that y is best treated as having."""
    return LEVELS[wiener_risks(x, kernel, scale, y).argmin()].item()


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
    reduced = scale > 1 and rng.random() < 0.58
    kernel = true = blurs.reduction(scale) if reduced else blurs.any_blur(rng, scale)
    if reduced and rng.random() < 0.78:
        kernel, true = blurs.aliasing(scale, rng) if rng.random() < 0.1 else (kernel, true)
        return Photograph(faults.eight_bit(circular_blur(true, scale, x).y), kernel, 1 / (255 * 12**0.5), True)
    if rng.random() < white_share:
        level = log_uniform(rng, *(COMMON_NOISE if rng.random() < 0.62 else ANY_NOISE))
        y = circular_blur(kernel, scale, x).y
        return Photograph(y + level * faults.white(y, rng), kernel, level, True)
    if scale == 1 and rng.random() < GUESSED_SHARE:
        kernel, true = blurs.guessed(rng)
    elif not reduced and kernel.max() < 0.9 and rng.random() < 0.4:
        kernel = blurs.mistaken(kernel, rng)
    y = _with_faults(x, true, scale, rng)
    return Photograph(y, kernel, equivalent_level(x, kernel, scale, y), False)
