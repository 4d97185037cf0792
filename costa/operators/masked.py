"""Measurements of which some are missing, for any physics."""

from collections.abc import Sequence

import torch
from deepinv.utils import TensorList
from torch import Tensor

from costa.errors import CostaError
from costa.operators.adapter.stacked import Measurements, parts_of
from costa.operators.data_term import DataTerm, IterativeData


def _measured(y: Tensor, mask: Tensor | None) -> Tensor:
    measured = y.isfinite()
    if mask is not None:
        mask = torch.as_tensor(mask, device=y.device)
        if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
            raise CostaError("mask must be Boolean: True where y was measured")
        try:
            measured &= mask.bool()
        except RuntimeError as error:
            raise CostaError(f"a mask of shape {tuple(mask.shape)} does not fit y, {tuple(y.shape)}") from error
    return measured


def split_unmeasured(y: Measurements, mask: Measurements | None) -> tuple[Measurements, list[Tensor] | None]:
    """y with zeros where it is masked or not finite, and for each of its parts what is left. None if all is."""
    parts = [part.detach() for part in parts_of(y)]
    masks: Sequence = [mask] * len(parts) if isinstance(y, Tensor) or mask is None else list(mask)
    if len(masks) != len(parts):
        raise CostaError(f"y has {len(parts)} parts, so mask must be a list of as many")
    measured = [_measured(*pair) for pair in zip(parts, masks, strict=True)]
    if all(each.all() for each in measured):
        return y, None
    if not torch.stack([each.flatten(1).any(1) for each in measured]).any(0).all():
        raise CostaError("an image of y has no measured value: all are masked, NaN or infinite")
    parts = [torch.where(seen, part, 0) for seen, part in zip(measured, parts, strict=True)]
    return parts[0] if isinstance(y, Tensor) else TensorList(parts), measured


class MaskedData(IterativeData):
    def __init__(self, whole: DataTerm, measured: list[Tensor]) -> None:
        self.whole = whole
        self.seen = torch.cat([part.flatten(1) for part in measured], dim=1).view(whole.y.shape)
        self.y = self.seen * whole.y

    def forward(self, x: Tensor) -> Tensor:
        return self.seen * self.whole.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole.adjoint(self.seen * y)
