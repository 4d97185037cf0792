"""Training examples from clean patches. Every draw comes from a patch's own seed, not from global state."""

import math

import numpy as np
import torch
from torch import Tensor

from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.kernels.generated import random_kernel
from costa.training.patches import Batch

SCALES = (1, 1, 1, 1, 2, 3, 4)
COMMON_NOISE, ANY_NOISE = (0.008, 0.04), (0.002, 0.13)


def clean_images(batch: Batch, grey_fraction: float) -> Tensor:
    x = batch["patches"].permute(0, 3, 1, 2).contiguous().float() / 255
    return x.mean(1, keepdim=True) if np.random.default_rng(batch["shared_seed"]).random() < grey_fraction else x


def _with_noise(x: Tensor, levels: list[float], seeds: list[int]) -> tuple[Tensor, Tensor]:
    # Always the CPU's generator, as a seed gives other numbers on a GPU.
    noise = torch.stack([torch.randn(x.shape[1:], generator=torch.Generator().manual_seed(seed)) for seed in seeds])
    sigma = torch.tensor(levels, dtype=x.dtype, device=x.device)
    return x + sigma.view(-1, 1, 1, 1) * noise.to(x), sigma


def noisy(clean: Tensor, batch: Batch, sigma_max: float) -> tuple[Tensor, Tensor]:
    """The images with Gaussian noise of σ ~ U[0, sigma_max], and each σ."""
    levels = [np.random.default_rng([seed, 1]).uniform(0, sigma_max) for seed in batch["seeds"]]
    return _with_noise(clean, levels, batch["seeds"])


def noisy_quarters(clean: Tensor, batch: Batch, sigma_max: float) -> tuple[Tensor, Tensor, Tensor]:
    """The four corners of each image, those with noise, and each σ.

    √σ is uniform, since a schedule ends at low levels. Each corner draws from its own quartile, so that even a batch
    of three covers the range.
    """
    side = min(clean.shape[2:]) // 2
    ends = (slice(side), slice(-side, None))
    quarters = torch.stack([clean[..., rows, columns] for rows in ends for columns in ends], dim=1).flatten(0, 1)
    rngs = [np.random.default_rng([seed, 4]) for seed in batch["seeds"]]
    levels = [sigma_max * ((quartile + rng.random()) / 4) ** 2 for rng in rngs for quartile in range(4)]
    return quarters, *_with_noise(quarters, levels, [int(seed) for rng in rngs for seed in rng.integers(2**62, size=4)])


def blurred(clean: Tensor, batch: Batch) -> tuple[Tensor, FourierData, Tensor]:
    """The images cropped to suit one scale, their blurred and decimated measurements, and each noise level."""
    scale = int(np.random.default_rng([batch["shared_seed"], 1]).choice(SCALES))
    height, width = (length - length % scale for length in clean.shape[2:])
    clean = clean[..., :height, :width]
    rngs = [np.random.default_rng([seed, 2]) for seed in batch["seeds"]]
    row = first_row(torch.stack([random_kernel(rng, scale) for rng in rngs])[:, None].to(clean), height, width)
    levels = [math.exp(rng.uniform(*np.log(COMMON_NOISE if rng.random() < 0.6 else ANY_NOISE))) for rng in rngs]
    noiseless = FourierData(row, scale, clean[..., ::scale, ::scale]).forward(clean)
    y, noise = _with_noise(noiseless, levels, batch["seeds"])
    return clean, FourierData(row, scale, y), noise
