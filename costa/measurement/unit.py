"""The one rule for the unit of the images, which our networks need to span about [0, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.checks import check_noise_level
from costa.errors import CostaError
from costa.linalg import conjugate_gradient, dot
from costa.operators.data_term import DataTerm, column

# An image that spans less of its white than this is stretched, to the range of a blurred photograph.
# Stretching to the whole of [0, 1] costs 0.2 dB.
NARROW, USUAL_CONTRAST = 0.2, 0.7

Levels = float | Tensor | Sequence[float]


@dataclass(frozen=True)
class Unit:
    """The user's value is offset + span × ours. Each is a number, or one for each image."""

    offset: float | Tensor = 0.0
    span: float | Tensor = 1.0

    def inward(self, x: Tensor) -> Tensor:
        return (x - column(self.offset, x)).div_(column(self.span, x))

    def outward(self, x: Tensor) -> Tensor:
        return (x * column(self.span, x)).add_(column(self.offset, x))

    def then(self, inner: "Unit") -> "Unit":
        return Unit(self.offset + self.span * inner.offset, self.span * inner.span)


class Extent(NamedTuple):
    """The values of each image, (B,)."""

    low: Tensor
    high: Tensor
    smooth: Tensor  # the peak of the local means, which noise and stars raise little


def extent_of_picture(y: Tensor) -> Extent:
    planes = y.flatten(1, -3)
    means = avg_pool2d(planes, [min(5, length) for length in planes.shape[2:]], stride=2)
    return Extent(*(each.double() for each in (*y.flatten(1).aminmax(dim=1), means.flatten(1).abs().amax(1))))


def extent_of_solution(data: DataTerm) -> Extent:
    """Where y is no picture, from a rough solution. That does not tell how dark the image gets, so black is 0."""
    size = data.y.flatten(1).abs().amax(1)  # sums of squares of y itself can leave the range of float32
    data = data.divided(torch.where(size > 0, size, 1))
    rough = conjugate_gradient(data.normal, data.backprojection, iterations=4, tolerance=0.02)
    # Random projections keep little of the image in a rough solution, but still tell its mean.
    flat = data.forward(torch.ones_like(rough))
    energy = dot(flat.conj(), flat).real.flatten()
    seen = energy > 1e-3 * data.lipschitz * rough[0].numel()
    mean = torch.where(seen, dot(flat.conj(), data.y).real.flatten().abs() / energy, 0)
    low, high, smooth = extent_of_picture(rough)
    return Extent(torch.zeros_like(low), size * high.maximum(-low).maximum(mean), size * smooth.maximum(mean))


def _white(sharp: Tensor, smooth: Tensor) -> Tensor:
    """Most images are stored up to 1 or 255. Other whites must fit more closely."""
    peak = sharp.minimum(2 * smooth)
    found = peak / USUAL_CONTRAST
    for white in (10 ** (peak / 1.3).log10().ceil(), 4095.0, 65535.0):
        found = torch.where((peak >= 0.45 * white) & (peak <= 1.3 * white), white, found)
    for white in (255.0, 1.0):
        found = torch.where((sharp >= NARROW * white) & (smooth <= 1.5 * white), white, found)
    return torch.where(smooth > 0, found, 1)


def find_unit(extent: Extent, noise: Tensor | float = 0.0, photon_background: float | None = None) -> Unit:
    """It is exactly 1 for an image that fills a fair part of [0, 1], or is black.

    Photons count from their background. A faint signal is taken off its pedestal. Noise is never stretched.
    """
    low, high, smooth = extent
    if photon_background is not None:
        return Unit(photon_background, high - photon_background)
    least = 10 * column(noise, high).nan_to_num(0)
    white = _white(high.abs().maximum(low.abs()), smooth).maximum((least / USUAL_CONTRAST).clamp(max=1))
    contrast = (high - low).maximum(least)
    on_pedestal = (low.abs() > high - low) & (contrast < NARROW * white) & (contrast > 0)
    return Unit(torch.where(on_pedestal, low, 0), torch.where(on_pedestal, contrast / USUAL_CONTRAST, white))


def as_levels(levels: Levels, like: Tensor, name: str) -> Tensor:
    """One for each image of `like`."""
    given = torch.as_tensor(levels, dtype=torch.promote_types(like.real.dtype, torch.float32), device=like.device)
    if given.numel() not in (1, len(like)):
        raise CostaError(f"{name} has {given.numel()} values for a batch of {len(like)}")
    return given.flatten().expand(len(like))


def relative_levels(levels: Levels, unit: Tensor, name: str, amplification: Tensor | float = 1.0) -> Tensor:
    """(B,): a user's noise levels, checked and divided by the unit."""
    given = as_levels(levels, unit, name)
    for level, white in torch.stack([given.detach(), unit * amplification], dim=1).tolist():
        if white == 1:
            check_noise_level(level, name)
        elif not 0 <= level <= white:
            raise CostaError(f"{name} must lie between 0 and {white:.3g}, the unit of the data, not {level:g}")
    return given / unit
