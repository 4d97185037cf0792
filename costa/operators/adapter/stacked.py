"""Measurements that are a list of tensors, as those of a stacked physics are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import torch
from torch import Tensor

from costa.errors import CostaError

if TYPE_CHECKING:
    from deepinv.utils import TensorList

Measurements: TypeAlias = Union[Tensor, "TensorList", Sequence[Tensor]]


def parts_of(y: Measurements) -> list[Tensor]:
    parts: list[Any] = list(y) if isinstance(getattr(y, "x", y), list | tuple) else [y]  # a TensorList keeps them in x
    if not parts or not all(isinstance(part, Tensor) for part in parts):
        raise CostaError(f"y must be a tensor, or a TensorList for a stacked physics, not {type(y).__name__}")
    if not all(part.ndim > 1 and part.numel() for part in parts):
        raise CostaError(f"y must be a batch of measurements, not shaped {[tuple(part.shape) for part in parts]}")
    return parts


def joined(y: Measurements) -> Tensor:
    """A tensor as it is, and a list flattened into one (B, N)."""
    return y if isinstance(y, Tensor) else torch.cat([part.flatten(1) for part in y], dim=1)


def split(y: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    pieces = y.split([shape[1:].numel() for shape in shapes], dim=1)
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
