"""Kernels like those that users have, and kernels that are a little wrong."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from costa.operators.kernels.generated import disc, gaussian
from costa.operators.kernels.resizing import aliasing_kernel, centred, resizing_kernel

SIZE = 41


def _framed(kernel: Tensor) -> Tensor:
    """The same convolution as a SIZE × SIZE array that sums to 1."""
    (top, bottom), (left, right) = ((SIZE // 2 - n // 2, SIZE - SIZE // 2 - n + n // 2) for n in kernel.shape)
    kernel = pad(kernel.float(), (left, right, top, bottom))
    return kernel / kernel.sum()


def shake(rng: np.random.Generator, extent: float) -> Tensor:
    """A hand's path of about `extent` pixels across: a sum of slow swings, which lingers where it turns."""
    time = np.linspace(0, rng.uniform(0.25, 1.1), 600)
    rates = np.arange(1, 7)[:, None, None]
    swings = np.sin(2 * np.pi * (0.7 * rates * time + rng.random((6, 2, 1))))
    path = (rng.normal(size=(6, 2, 1)) * rates ** -rng.uniform(0.9, 2) * swings).sum(0)
    path = (path - path.mean(1, keepdims=True)) * extent / np.ptp(path, axis=1).max()
    path *= min(1, (SIZE // 2 - 2) / np.abs(path).max())
    rows, columns = np.clip(1 - np.abs(path[..., None] - (np.arange(SIZE) - SIZE // 2)), 0, 1)
    return _framed(torch.from_numpy(ndimage.gaussian_filter(rows.T @ columns, rng.uniform(0.1, 0.65))))


def lens(rng: np.random.Generator, widest: float = 2.8) -> Tensor:
    """A disc or a Gaussian."""
    if rng.random() < 0.22:
        return disc(rng.uniform(0.6, 2.3 * widest), SIZE)
    ratio = 1.0 if rng.random() < 0.7 else rng.uniform(0.4, 1)
    return gaussian(rng.uniform(0.5, widest), SIZE, ratio, rng.uniform(0, math.pi))


def reduction(scale: int) -> Tensor:
    """An image editor's, which at scale 1 is no blur."""
    return _framed(centred(resizing_kernel(scale), scale))


def aliasing(scale: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A reduction without antialiasing as it is taken to be, and as it is: somewhere from bilinear to bicubic."""
    believed, lobe = aliasing_kernel(scale), rng.uniform(-0.1, 0)
    taps = torch.ones(1) if scale % 2 else torch.tensor([lobe, 0.5 - lobe, 0.5 - lobe, lobe])
    return _framed(centred(believed, scale)), _framed(centred(taps.outer(taps), scale))


def any_blur(rng: np.random.Generator, scale: int) -> Tensor:
    draw = rng.random()
    if scale == 1:
        return shake(rng, rng.triangular(3, 14, 36)) if draw < 0.72 else lens(rng) if draw < 0.95 else reduction(1)
    kernel = shake(rng, rng.uniform(3, 15)) if draw < 0.07 else lens(rng, 2.3)
    return _framed(centred(kernel, scale)) if rng.random() < 0.3 else kernel


def guessed(rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A Gaussian whose width someone guessed, more often too wide than too narrow; and the true one."""
    width = 0.45 * math.exp(rng.uniform(0, 1.75))
    return gaussian(width * math.exp(rng.normal(0.12, 0.2)), SIZE), gaussian(width, SIZE)


def mistaken(kernel: Tensor, rng: np.random.Generator) -> Tensor:
    """The kernel as someone might have guessed, measured or estimated it."""
    taps, middle = kernel.numpy(), np.array(kernel.shape) // 2
    match rng.integers(3):
        case 0:  # too wide or too narrow, and turned
            angle, zoom = rng.normal(0, 0.06), np.exp(rng.uniform(-0.25, 0.2))
            matrix = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            taps = ndimage.affine_transform(taps, matrix, middle - matrix @ middle, order=1)
        case 1:  # softer, with its faint parts cut off
            taps = ndimage.gaussian_filter(taps, rng.uniform(0.2, 0.8))
            taps = taps * (taps > rng.uniform(0, 0.12) * taps.max())
        case _:  # uneven, with specks beside it
            taps = taps * np.exp(rng.uniform(0.2, 1.2) * ndimage.gaussian_filter(rng.normal(size=taps.shape), 0.8))
            taps = taps + rng.uniform(0, 0.15) * ndimage.gaussian_filter(taps, 3) * rng.exponential(size=taps.shape)
    return torch.lerp(kernel, torch.from_numpy(taps / taps.sum()).float(), min(1, rng.uniform(0.15, 1.3)))
