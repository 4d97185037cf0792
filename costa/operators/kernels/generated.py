"""Blur kernels by name, from files, and at random for training."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from costa.errors import CostaError
from costa.images.formats.kernel_files import read_kernel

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
    return spec.partition(":")[0] in ("gaussian", "disc", "motion")


def load_kernel(spec: str) -> Tensor:
    """A 2-D kernel that sums to 1, from gaussian:STD, disc:RADIUS, motion:SEED or a file."""
    if not is_generated(spec):
        return torch.from_numpy(read_kernel(spec))
    name, _, text = spec.partition(":")
    if name == "motion":
        if not text.isdecimal():
            raise CostaError(f"kernel {spec!r} needs a whole number as its seed, as in motion:1")
        return motion(np.random.default_rng(int(text)))
    try:
        width = float(text)
    except ValueError:
        width = math.nan
    if not 1e-3 <= width <= 100:
        raise CostaError(f"kernel {spec!r} needs a width in pixels, from 0.001 to 100, as in {name}:1.6")
    if name == "disc":
        return disc(width, 2 * math.ceil(width) + 1)
    return gaussian(width, max(PROTOCOL_SIZE, 2 * math.ceil(4 * width) + 1))
