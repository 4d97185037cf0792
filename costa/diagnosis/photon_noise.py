"""Whether the noise grows with the signal, as when a detector counts photons, and how fast."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.diagnosis.noise_line import Line, fit_line, sample_details
from costa.measurement.noise_model import NoiseModel
from costa.measurement.white_noise import image_noise

# The variance at the typical signal must be this many times that of the background.
LEAST_GROWTH = 3.0
FEW_PHOTONS, LEAST_SHARE = 2.0, 0.1


def stabilized(y: Tensor, noise: NoiseModel) -> Tensor:
    """Anscombe's transform, continued in a line under the background. The noise has level 1 everywhere."""
    read, gain = noise.line
    signal, dark = y - noise.background, read + 3 / 8 * gain**2
    above = 2 * ((dark + gain * signal.clamp(min=0)).sqrt() - math.sqrt(dark)) / gain
    # Where no photon fell, the transform leaves less noise than that, and the rest is made up.
    missing = (1 - read / dark) * (-signal.clamp(min=0) / gain).exp()
    made_up = torch.randn(y.shape[-2:], generator=torch.Generator().manual_seed(0)).to(y) * missing.sqrt_()
    return above.add_(signal.clamp(max=0) / math.sqrt(dark)).add_(made_up)


def as_noise_model(line: Line) -> NoiseModel:
    variance = max(line.variance, 1e-30)
    return NoiseModel(torch.tensor([variance**0.5]), line.dark / variance, line.slope / variance, line.background)


def share_of_noise(y: Tensor, measured: Tensor | None, line: Line) -> float:
    """Of the line's variance at the background, for one image (C, h, w). It is 1 unless most of that is a pattern."""
    if min(y.shape[1:]) < 8 or line.dark <= 0:
        return 1.0
    share = image_noise(y[None], None if measured is None else measured[None]).square().item() / line.dark
    return share if 0 < share < LEAST_SHARE else 1.0


def find_photon_noise(y: Tensor, measured: Tensor | None = None) -> NoiseModel | None:
    """For one image (C, h, w). None if the noise is about even, or does not follow a line."""
    if min(y.shape[1:]) < 24:
        return None
    signal, squares, *_ = samples = sample_details(y, measured)
    _, dark, slope, typical = line = fit_line(samples)
    if len(signal) < 400 or not slope or line.variance < LEAST_GROWTH * dark:
        return None
    # Texture and compression also leave more detail in some places than in others, but not in step with the light.
    relative = squares / (dark + slope * signal)
    group = torch.bucketize(signal, typical * signal.new_tensor([0.1, 0.3, 0.9]))
    for index in range(1, 4):
        # Under a few photons a pixel, the noise is too far from Gaussian for its median to tell.
        members = relative[(group == index) & (dark + slope * signal > FEW_PHOTONS * slope**2)]
        if len(members) >= 40 and not 0.6 < members.median() / 0.455 * (1 + 3 / len(members) ** 0.5) < 2.5:
            return None
    return as_noise_model(line) if share_of_noise(y, measured, line) == 1 else None


def passes_texture(kernel: Tensor, scale: int) -> bool:
    """Whether the blur leaves enough of the finest detail for it to be taken for noise."""
    return scale > 1 or (pad(kernel, (4, 4, 4, 4)).diff(4, dim=0).diff(4, dim=1) / 70).norm().item() > 0.1
