"""How well a physics sees each direction and fineness of detail, from one product with AᵀA."""

import math

import torch
from torch import Tensor

from costa.denoisers.hints import ANGLES, RINGS

# A spectrum is averaged down to about this many rows and columns.
CELLS = 64


def band_gains(probe: Tensor, seen: Tensor) -> Tensor:
    """(B, rings · angles): the gain from the white `probe` to `seen` in each band, along the last two axes."""
    height, width = probe.shape[-2:]
    steps = max(height // CELLS, 1), max(width // CELLS, 1)
    down = torch.fft.fftfreq(height, device=probe.device)[:: steps[0], None]
    across = torch.fft.rfftfreq(width, device=probe.device)[:: steps[1]]
    octaves = (torch.hypot(down, across) / across.new_tensor(RINGS).view(-1, 1, 1, 1)).log2()
    middles = (torch.arange(ANGLES, device=probe.device).view(-1, 1, 1) + 0.5) * math.pi / ANGLES
    bands = (-4 * octaves.square() + 4 * (2 * (torch.atan2(down, across) - middles)).cos()).clamp(min=-40).exp()
    before, after = (
        torch.fft.rfft2(each)[..., :: steps[0], :: steps[1]].abs().square().flatten(1, -3).sum(1).flatten(1)
        @ bands.flatten(2).flatten(0, 1).T.to(probe.dtype)
        for each in (probe, seen)
    )
    return (after / before).nan_to_num(0).sqrt()
