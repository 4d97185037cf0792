"""Whether the noise grows with the signal, as when a detector counts photons, and how fast."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from costa.measurement.noise_model import NoiseModel, typical_signal

MOST_SAMPLES = 400_000
# The variance at the typical signal must be this many times that of the ground.
LEAST_GROWTH = 3.0
# Squared details beyond this many variances are the picture's, not the noise's.
OUTLIER = 9.0
FEW_PHOTONS = 2.0


def stabilized(y: Tensor, noise: NoiseModel) -> Tensor:
    """Anscombe's transform, continued in a line under the ground. The noise has level 1 everywhere."""
    read, gain = noise.line
    signal, dark = y - noise.ground, read + 3 / 8 * gain**2
    above = 2 * ((dark + gain * signal.clamp(min=0)).sqrt() - math.sqrt(dark)) / gain
    # Where no photon fell, the transform leaves less noise than that, and the rest is made up.
    missing = (1 - read / dark) * (-signal.clamp(min=0) / gain).exp()
    made_up = torch.randn(y.shape[-2:], generator=torch.Generator().manual_seed(0)).to(y) * missing.sqrt_()
    return above.add_(signal.clamp(max=0) / math.sqrt(dark)).add_(made_up)


def _samples(y: Tensor, measured: Tensor | None) -> tuple[Tensor, Tensor]:
    """Local means, and squared details so fine that a blurred scene leaves next to nothing in them."""
    bands = range(0, y.shape[1] - 4, 32)
    means, details = [], []
    # Bands of rows that hold the most light come first: a few stars must not be missed.
    for top in sorted(bands, key=lambda top: -y[:, top : top + 36].max().item())[
        :: 1 + y.numel() // (8 * MOST_SAMPLES)
    ]:
        band = y[:, top : top + 36].float().cpu()
        mean = avg_pool2d(avg_pool2d(band, 3, 1), 3, 1)
        detail = band.diff(4, dim=1).diff(4, dim=2) / 70
        usable = torch.ones_like(mean, dtype=torch.bool)
        if measured is not None:
            usable = max_pool2d((~measured[:, top : top + 36]).float().cpu().expand_as(band), 5, 1) == 0
        means.append(mean[usable])
        details.append(detail[usable].square())
    return torch.cat(means), torch.cat(details)


def _fit(signal: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The line of greatest likelihood, by reweighted least squares. The bright tail gets an equal say."""
    design = torch.stack([torch.ones_like(signal), signal], dim=1)
    least = 1e-4 * squares.mean()
    line = torch.stack([squares[signal <= signal.median()].mean() + least, squares.mean() / signal.mean()])
    for _ in range(8):
        variance = design @ line
        weighted = design / variance[:, None].square()
        line = torch.linalg.solve(weighted.T @ design, weighted.T @ squares.minimum(OUTLIER * variance))
        line = torch.stack([line[0].clamp(min=least), line[1].clamp(min=0)])
    return line[0], line[1]


def find_photon_noise(y: Tensor, measured: Tensor | None = None) -> NoiseModel | None:
    """For one image (C, h, w). None if the noise is about even, or does not follow a line."""
    if min(y.shape[1:]) < 24:
        return None
    means, squares = (each.double() for each in _samples(y, measured))
    if len(means) < 400 or not squares.any():
        return None
    ground = means.kthvalue(len(means) // 12).values
    signal = (means - ground).clamp(min=0)
    typical = typical_signal(signal)
    if typical <= 0:
        return None
    dark, slope = _fit(signal, squares)
    if dark + slope * typical < LEAST_GROWTH * dark:
        return None
    # Texture and compression also leave more detail in some places than in others, but not in step with the light.
    relative = squares / (dark + slope * signal)
    group = torch.bucketize(signal, typical * signal.new_tensor([0.1, 0.3, 0.9]))
    for index in range(1, 4):
        # Under a few photons a pixel, the noise is too far from Gaussian for its median to tell.
        members = relative[(group == index) & (dark + slope * signal > FEW_PHOTONS * slope**2)]
        if len(members) >= 40 and not 0.6 < members.median() / 0.455 * (1 + 3 / len(members) ** 0.5) < 2.5:
            return None
    variance = dark + slope * typical
    return NoiseModel(variance.sqrt().float()[None], float(dark / variance), float(slope / variance), ground.item())


def passes_texture(kernel: Tensor, scale: int) -> bool:
    """Whether the blur leaves enough of the finest detail for it to be taken for noise."""
    return scale > 1 or (pad(kernel, (4, 4, 4, 4)).diff(4, dim=0).diff(4, dim=1) / 70).norm().item() > 0.1
