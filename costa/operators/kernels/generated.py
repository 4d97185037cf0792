"""Blur kernels by name, from files, and at random for training."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from costa.images.formats.kernel_files import read_kernel
from costa.operators.kernels.spec import kind_of, parse_formula

PROTOCOL_SIZE = 25
TRAINING_SIZE = 31


def _grid(size: int) -> tuple[Tensor, ...]:
    offsets = torch.arange(size, dtype=torch.float64) - size // 2
    return torch.meshgrid(offsets, offsets, indexing="ij")


def gaussian(std: float, size: int, ratio: float = 1.0, angle: float = 0.0) -> Tensor:
    rows, columns = _grid(size)
    along = rows * math.cos(angle) + columns * math.sin(angle)
    across = columns * math.cos(angle) - rows * math.sin(angle)
    kernel = torch.exp(-(along**2 + (across / ratio) ** 2) / (2 * std**2))
    return (kernel / kernel.sum()).float()


def _side(std: float) -> int:
    return 2 * math.ceil(4 * std) + 1


def gaussian_by_axis(*stds: float) -> Tensor:
    kernel = torch.ones(())
    for std in stds:
        taps = torch.exp(-((torch.arange(_side(std)) - _side(std) // 2) ** 2) / (2 * std**2))
        kernel = kernel[..., None] * (taps / taps.sum())
    return kernel


def moffat(fwhm: float, beta: float) -> Tensor:
    """(1 + r²/α²)^−β, out to where a thousandth of the flux is left, or to eight widths."""
    alpha = fwhm / 2 / math.sqrt(2 ** (1 / beta) - 1)
    radius = min(alpha * math.sqrt(1e3 ** (1 / (beta - 1)) - 1), 8 * fwhm)
    kernel = (1 + (torch.hypot(*_grid(2 * math.ceil(radius) + 1)) / alpha) ** 2) ** -beta
    return (kernel / kernel.sum()).float()


def disc(radius: float, size: int) -> Tensor:
    kernel = (radius + 0.5 - torch.hypot(*_grid(size))).clamp(0, 1)
    return (kernel / kernel.sum()).float()


def motion(rng: np.random.Generator) -> Tensor:
    """A camera-shake path from deepinv, softened as a lens would."""
    from deepinv.physics.generator import MotionBlurGenerator  # slow to import

    size = 2 * int(rng.integers(5, 14)) + 1
    seeded = torch.Generator().manual_seed(int(rng.integers(2**62)))
    generator = MotionBlurGenerator((size, size), rng=seeded, l=rng.uniform(0.15, 0.5), sigma=0.35, n_steps=500)
    path = pad(generator.step()["filter"], ((TRAINING_SIZE - size) // 2,) * 4)
    kernel = conv2d(path, gaussian(rng.uniform(0.25, 0.7), 5)[None, None], padding=2)[0, 0]
    return kernel / kernel.sum()


def random_kernel(rng: np.random.Generator, scale: int) -> Tensor:
    draw = rng.random()
    if draw < (0.55 if scale == 1 else 0.1):
        return motion(rng)
    if draw > 0.92:
        return disc(rng.uniform(0.5, 5), TRAINING_SIZE)
    ratio = 1.0 if rng.random() < 0.6 else rng.uniform(0.4, 1)
    return gaussian(rng.uniform(0.3, 2.8), TRAINING_SIZE, ratio, rng.uniform(0, math.pi))


def is_generated(spec: str) -> bool:
    return kind_of(spec) == "formula"


def load_kernel(spec: str) -> Tensor:
    """A kernel that sums to 1: gaussian:STD, Y,X or Z,Y,X; moffat:FWHM,BETA; disc:RADIUS; motion:SEED; a 2-D file."""
    if not is_generated(spec):
        return torch.from_numpy(read_kernel(spec))
    name, (width, *others) = parse_formula(spec)
    if name == "motion":
        return motion(np.random.default_rng(int(width)))
    if name == "disc":
        return disc(width, 2 * math.ceil(width) + 1)
    if name == "moffat":
        return moffat(width, *others)
    return gaussian_by_axis(width, *others) if others else gaussian(width, max(PROTOCOL_SIZE, _side(width)))
