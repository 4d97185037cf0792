"""Complex images, which the networks see as real ones with twice the channels."""

import torch
from torch import Tensor

from costa.linalg import Map


def as_channels(x: Tensor) -> Tensor:
    """The real parts, then the imaginary ones. A real x is left as it is."""
    return torch.cat([x.real, x.imag], dim=1) if x.is_complex() else x


def from_channels(x: Tensor, is_complex: bool) -> Tensor:
    return torch.complex(*x.chunk(2, dim=1)) if is_complex else x


def on_channels(step: Map) -> Map:
    """A step on complex images, as one on their channels."""
    return lambda x: as_channels(step(from_channels(x, True)))


def widened(x: Tensor) -> Tensor:
    """In double precision, whether real or complex."""
    return x.to(torch.promote_types(x.dtype, torch.float64))
