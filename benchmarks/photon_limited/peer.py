"""Richardson–Lucy as the field runs it."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.operators.convolution.canvas import fast_length, first_samples
from costa.operators.convolution.circular import filtered, first_row, spectrum_of


def plain(y: Tensor, taps: Tensor) -> Iterator[Tensor]:
    """With circular borders, and four real FFTs to an iteration."""
    backward = spectrum_of(first_row(taps, *y.shape[2:]))
    x, forward = torch.full_like(y, y.mean().item()), backward.conj().resolve_conj()
    while True:
        yield (x := x * filtered(y / filtered(x, forward).clamp_(min=1e-6), backward))


def accelerated(y: Tensor, taps: Tensor, background: float) -> Iterator[Tensor]:
    """With Biggs and Andrews's extrapolation, Bertero and Boccacci's borders, and a known background in the model."""
    shape = [fast_length(n + k - 1) for n, k in zip(y.shape[2:], taps.shape[2:], strict=True)]
    margins = [each for n, whole in zip(y.shape[:1:-1], shape[::-1], strict=True) for each in (0, whole - n)]
    backward, data = spectrum_of(first_row(taps, *shape)), pad(y.clamp(min=0), margins)
    seen = filtered(pad(torch.ones_like(y), margins), backward)
    weight = torch.where(seen > 1e-3, 1 / seen, 0)
    x = ahead = torch.full_like(data, max(y.mean().item() - background, 1e-3))
    change = None
    while True:
        new = (
            ahead * weight * filtered(data / (filtered(ahead, backward.conj()).clamp(min=0) + background), backward)
        ).relu()
        earlier, change = change, first_samples(new - ahead, y.shape[2:])
        alpha = 0 if earlier is None else ((change * earlier).sum() / earlier.square().sum()).clamp(0, 1)
        x, ahead = new, (new + alpha * (new - x)).maximum(new / 10)
        yield first_samples(x, y.shape[2:]) + background
