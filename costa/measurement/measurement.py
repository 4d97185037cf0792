"""The one description of what was measured, from the reader to the solver and back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Self

import torch
from torch import Tensor

from costa.measurement.noise_model import NoiseModel
from costa.measurement.unit import Unit
from costa.operators.convolution.operator import Convolution
from costa.operators.data_term import DataTerm
from costa.operators.kernels.kernel import Kernel
from costa.operators.operator import Operator


class Cause(StrEnum):
    """Why a pixel does not count as measured. The values are keys in result files."""

    NOT_A_NUMBER = "not a number"
    MASKED = "masked or transparent"
    BLANK = "in blank areas"
    HOT_OR_DEAD = "hot or dead"
    BAD_COLUMN = "in bad columns or rows"
    TRACK = "in cosmic-ray tracks"
    CLIPPED = "clipped"


class RestorerName(StrEnum):
    PLUG_AND_PLAY = "plug-and-play"
    PHOTON_LIMITED = "photon-limited"


@dataclass(frozen=True, eq=False)
class Measurement:
    """y = operator(x) + noise. It begins in the user's unit, and inspection brings it to that of the networks."""

    y: Tensor  # until it is inspected, NaN means not measured
    operator: Operator
    noise: NoiseModel | None = None  # None until it is estimated. For a stack, it begins with a level for each part
    measured: Tensor | None = None  # Boolean, broadcast to y; None if all is
    ceiling: float | None = None  # where the sensor or the sample type clips
    unit: Unit = Unit()
    clipped: Tensor | None = None  # Boolean, like y: not measured, but known to be at least `ceiling`
    blank: Tensor | None = None  # Boolean, broadcast to y: no part of the picture, so it stays as it was
    stripes: tuple[Tensor, ...] = ()  # offsets in the user's unit, which broadcast to y and have been taken from it
    left_out: Mapping[Cause, int] = field(default_factory=dict)  # how many pixels
    data: DataTerm | None = None  # the data term, if it has been made: its spectrum takes many calls of A
    variance: Tensor | None = None  # like y, and in its unit squared: that of each sample, if the file states it
    white: float = 0.0  # of a photograph that has been inspected: the white part of its noise
    zero: float = 0.0  # the value that stands for no light
    restorer: RestorerName = RestorerName.PLUG_AND_PLAY  # as inspection has chosen
    lower_bound: float = -math.inf  # the scene is nowhere darker; known for photon-limited data
    origin: tuple[int, ...] = (0, 0, 0)  # the plane, row and column of the whole image at which y begins

    @property
    def blur(self) -> Convolution:
        assert self.operator.convolution is not None, "y is no picture of the scene"
        return self.operator.convolution

    @property
    def level(self) -> Tensor:
        assert self.noise is not None, "the measurement has not been inspected"
        return self.noise.level

    def data_term(self) -> DataTerm:
        return self.data or self.operator.data_term(self.y, self.measured, self.level)

    def in_unit(self, unit: Unit) -> Self:
        """For one image whose operator keeps a flat scene as it is."""
        offset, span = float(unit.offset), float(unit.span)
        return replace(
            self,
            y=self.y if (offset, span) == (0, 1) else unit.inward(self.y),
            noise=self.noise and self.noise.inward(unit),
            ceiling=None if self.ceiling is None else (self.ceiling - offset) / span,
            variance=None if self.variance is None else self.variance / span**2,
            white=self.white / span,
            zero=(self.zero - offset) / span,
            unit=self.unit.then(Unit(offset, span)),
        )

    def part(self, dim: int, index: int) -> Self:
        """One image (dim 0) or one channel (dim 1) of a blurred batch."""
        blur = self.blur

        def own(values: Tensor) -> Tensor:
            return values.narrow(dim, index % values.shape[dim], 1)

        like_y = {name: getattr(self, name) for name in ("y", "measured", "clipped", "variance")}
        variations = blur.kernel.variations
        variations = (variations[index % len(variations)],) if dim else variations
        return replace(
            self,
            operator=replace(blur, kernel=Kernel(own(blur.kernel.taps), blur.kernel.error, variations)),
            stripes=tuple(map(own, self.stripes)),
            noise=self.noise if self.noise is None or dim else replace(self.noise, level=own(self.level)),
            **{name: own(values.expand_as(self.y)) for name, values in like_y.items() if values is not None},  # type: ignore[arg-type]
        )

    def block(self, places: list[Tensor] | None, device: torch.device) -> Self:
        """The samples at these places along each axis, or all of them, on `device`."""
        if self.data is not None:
            return self

        def cut(image: Tensor) -> Tensor:
            for dim, indices in enumerate(places or (), 2):
                image = image.index_select(dim, indices.to(image.device))
            return image.to(device)

        y = cut(self.y)
        measured, clipped, variance = (
            None if each is None else cut(each) for each in (self.measured, self.clipped, self.variance)
        )
        if measured is not None:  # a block inside a hole has only the filling to go by
            measured = measured | ~measured.any(tuple(range(2, y.ndim)), keepdim=True)
            measured = None if measured.all() else measured  # which is quicker to solve
        operator = self.operator if places is None else self.operator.crop(tuple(y.shape[2:]))
        noise = self.noise and replace(self.noise, level=self.level.to(y))
        starts = [0, 0, 0, *(int(indices[0]) for indices in places or ())][-3:]
        origin = tuple(whole + own for whole, own in zip(self.origin, starts, strict=True))
        like_y = {"y": y, "measured": measured, "clipped": clipped, "variance": variance}
        return replace(self, operator=operator, noise=noise, origin=origin, **like_y)  # type: ignore[arg-type]
