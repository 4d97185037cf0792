"""Blur, then every s-th sample of each row and column, under any rule for what lies beyond the border."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.operators.convolution.canvas import CroppedData, fast_length, first_samples
from costa.operators.convolution.circular import FourierData, axis_scales, first_row
from costa.operators.data_term import DataTerm, OperatorData
from costa.operators.kernels.kernel import Kernel
from costa.operators.operator import Operator, Reach

# "open" is a real scene, which goes on in an unknown way. The others say how x is continued.
Border = Literal["open", "circular", "reflect", "replicate", "constant"]


def _continued(places: Tensor, length: int, border: Border) -> Tensor:
    """The pixel of x that stands at each place. Index `length` is a zero."""
    if border == "circular":
        return places % length
    if border == "reflect":
        return length - 1 - (places % max(2 * length - 2, 1) - (length - 1)).abs()
    inside = places.clamp(0, length - 1)
    return inside.masked_fill(inside != places, length) if border == "constant" else inside


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    kernel: Kernel
    samples: tuple[int, ...]  # the shape of y in space
    scale: int = 1
    border: Border = "open"
    margins: tuple[tuple[int, int], ...] = ()  # for each axis, the pixels that x has before and after the picture

    domain, is_blur = "image", True

    @property
    def convolution(self) -> Self:
        return self

    @property
    def is_identity(self) -> bool:
        return self.shape == self.samples and not any(self.kernel.reach)

    @cached_property
    def reach(self) -> tuple[Reach, ...]:
        scales, margins = axis_scales(self.scale, len(self.samples)), self.margins or [(0, 0)] * len(self.samples)
        return tuple(
            Reach(-(-pixels // scale), scale, *margin, self.border == "circular")
            for pixels, scale, margin in zip(self.kernel.reach, scales, margins, strict=True)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Of x in space."""
        return tuple(a.before + a.scale * n + a.after for a, n in zip(self.reach, self.samples, strict=True))

    def crop(self, samples: tuple[int, ...]) -> Self:
        return replace(self, samples=samples, border="open")

    def picture(self, x: Tensor) -> Tensor:
        """x without its margins: one cell for each sample of y."""
        for dim, (axis, count) in enumerate(zip(self.reach, self.samples, strict=True), 2):
            if axis.before or axis.after:
                places = torch.arange(axis.scale * count, device=x.device) + axis.before
                x = x.index_select(dim, places.clamp(max=x.shape[dim] - 1))
        return x

    def enlarged(self, y: Tensor) -> Tensor:
        """Shaped like x, with the nearest sample at each pixel."""
        for dim, (axis, length) in enumerate(zip(self.reach, self.shape, strict=True), 2):
            places = (torch.arange(length, device=y.device) - axis.before) // axis.scale
            y = y.index_select(dim, places.clamp(0, y.shape[dim] - 1))
        return y

    @cached_property
    def _extended(self) -> tuple[list[Tensor], FourierData]:
        """For each axis, the pixels that fill a canvas on which the blur is circular; and that blur."""
        taps, sources = self.kernel.taps, []
        for axis, count, length, size in zip(self.reach, self.samples, self.shape, taps.shape[2:], strict=True):
            canvas = axis.scale * fast_length(count + -(-size // axis.scale))
            places = (torch.arange(canvas, device=taps.device) + size // 2) % canvas - size // 2 + axis.before
            sources.append(_continued(places, length, self.border))
        y = taps.new_zeros(1, 1, *(len(each) // axis.scale for each, axis in zip(sources, self.reach, strict=True)))
        return sources, FourierData(first_row(taps, *map(len, sources)), self.scale, y)

    def forward(self, x: Tensor) -> Tensor:
        sources, blur = self._extended
        x = pad(x, (0, 1) * len(sources))
        for dim, source in enumerate(sources, 2):
            x = x.index_select(dim, source)
        return first_samples(blur.forward(x), self.samples)

    def adjoint(self, y: Tensor) -> Tensor:
        sources, blur = self._extended
        x = blur.adjoint(pad(y, [n for dim in range(y.ndim - 1, 1, -1) for n in (0, blur.y.shape[dim] - y.shape[dim])]))
        for dim, (source, length) in enumerate(zip(sources, self.shape, strict=True), 2):
            x = x.new_zeros(*x.shape[:dim], length + 1, *x.shape[dim + 1 :]).index_add(dim, source, x)
        return first_samples(x, self.shape)

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        taps = self.kernel.taps.to(y)
        if self.border == "circular" and (measured is None or level is not None):
            row = first_row(taps, *self.shape)
            if measured is None or level is None:
                return FourierData(row, self.scale, y)
            return CroppedData(row, self.scale, y, level, measured)
        # Holes are solved for on a canvas. There the scene beyond the border is one more hole, whatever is known of it.
        if level is None or (measured is None and self.border != "open"):
            return OperatorData(replace(self, kernel=Kernel(taps)), y, measured)
        data = CroppedData.around(taps, self.scale, y, level, measured)
        data.window = [range(-axis.before, n - axis.before) for axis, n in zip(self.reach, self.shape, strict=True)]
        return data


def no_blur(y: Tensor) -> Convolution:
    return Convolution(Kernel.of(y.new_ones([1] * (y.ndim - 2))), tuple(y.shape[2:]), border="circular")
