"""One grey or RGB plane of a file, from its pixels to its restored pixels."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from costa.problems.noise import image_noise
from costa.restoration.outcome import Outcome
from costa.restoration.photograph import Degradation, restore_photograph
from costa.restoration.restore import restore
from costa.solvers.operators import Denoise

DARK = 0.25
# Tuned on BSD32, at qualities 75 and 92.
JPEG_NOISE_PER_STEP = 0.45


@dataclass(frozen=True)
class Plane:
    """What a reader knows of one image."""

    pixels: Tensor  # (1, C, h, w), on the CPU. C is 3 for RGB and 1 for anything else. NaN means not measured.
    measured: Tensor | None = None  # Boolean, broadcast to the pixels: what alpha and the user's mask leave
    ceiling: float | None = None  # where the sample type clips; None for floats
    jpeg_step: float = 0.0


@dataclass(frozen=True)
class Solving:
    """The user's choices of how to solve."""

    device: torch.device
    noise: float | None = None
    denoiser: Denoise | None = None
    solver: str | None = None
    iterations: int | None = None
    keep_p: bool = False


def restore_plane(plane: Plane, degradation: Degradation, solving: Solving) -> Outcome:
    y, noise = plane.pixels.nan_to_num(0, 0, 0), solving.noise
    if (y == y[:, :1]).all():  # grey that was saved as RGB has the same noise in all three channels
        y = y[:, :1]
    if noise is None and plane.jpeg_step:
        luminance = image_noise(y.mean(1, keepdim=True)).item()
        noise = max(luminance, JPEG_NOISE_PER_STEP * plane.jpeg_step) * math.sqrt(y.shape[1])
    elif noise is None:
        noise = image_noise(y).item()
    peak = max(y.max().item(), 10 * noise)
    gain = 1 / peak if 0 < peak < DARK else 1.0
    level = gain * noise
    outcome = restore_photograph(
        y * gain,
        degradation,
        torch.tensor([level]),
        lambda data: restore(
            data.y, data, level, denoiser=solving.denoiser, solver=solving.solver, iterations=solving.iterations
        ),
        solving.device,
        keep_p=solving.keep_p,
    )
    p = None if outcome.p is None else outcome.p / gain
    return replace(outcome, x=(outcome.x / gain).expand(-1, plane.pixels.shape[1], -1, -1), p=p, noise=noise)
