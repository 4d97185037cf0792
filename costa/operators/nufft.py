"""The Fourier transform of images at points off the grid, on the CPU.

This is FINUFFT, which mri-nufft installs and runs on. It is called directly, as mri-nufft imports all of deepinv, which
takes longer than a slice does.
"""

import math

import numpy as np
import torch
from torch import Tensor

from costa.images.formats.extras import require

# Far under the noise of any scan.
ACCURACY = 1e-4


class Nufft:
    """`points` is (…, 2), in cycles per pixel along rows and columns. On the grid, this is the centred unitary FFT."""

    def __init__(self, points: Tensor, grid: tuple[int, ...]) -> None:
        self.samples, self.grid, self.gain = points.shape[:-1], tuple(grid), math.prod(grid) ** -0.5
        threads = torch.get_num_threads()
        self.plan = require("nufft").Plan(2, self.grid, eps=ACCURACY, dtype="complex64", nthreads=threads)
        self.plan.setpts(*(2 * np.pi * points.flatten(0, -2).T).float().contiguous().numpy(force=True))

    def forward(self, images: Tensor) -> Tensor:
        planes = images.reshape(-1, *self.grid).to(torch.complex64).contiguous().numpy(force=True)
        samples = torch.from_numpy(np.stack([self.plan.execute(plane) for plane in planes]))
        return self.gain * samples.view(*images.shape[:-2], *self.samples).to(images.device)

    def adjoint(self, samples: Tensor) -> Tensor:
        rows = samples.reshape(-1, self.samples.numel()).to(torch.complex64).contiguous().numpy(force=True)
        images = torch.from_numpy(np.stack([self.plan.execute_adjoint(row) for row in rows]))
        return self.gain * images.view(*samples.shape[: -len(self.samples)], *self.grid).to(samples.device)
