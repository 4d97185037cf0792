"""A piece is solved in blocks, which overlap, and written in cells, which do not and are whole chunks of the output."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch

from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.restoration.blocks import Span, plan_of
from costa.restoration.files.large.reader import Box
from costa.restoration.method import Method
from costa.restoration.pipeline import tiling_for

VOLUME_CELL, PLANE_CELL = (32, 256, 256), (1, 2048, 2048)
# The number of a block along each axis.
Index = tuple[int, ...]


def as_box(parts: list[slice]) -> Box:
    depth, rows, columns = [slice(0, 1)] * (3 - len(parts)) + parts
    return depth, rows, columns


def name_of(piece: int, box: Box) -> str:
    return "_".join([str(piece), *(f"{part.start}-{part.stop}" for part in box)])


class Cell(NamedTuple):
    box: Box  # in samples of y
    blocks: list[Index]  # that have a say in it


class Layout:
    def __init__(self, blur: Convolution, counted: bool, method: Method) -> None:
        whole = Measurement(torch.zeros(()).expand(1, 1, *blur.samples), blur)
        self.blur, self.spans = blur, plan_of(whole, tiling_for(whole, counted, method))
        self._shares = [[span.share(axis)[0] for span in own] for own, axis in zip(self.spans, blur.reach, strict=True)]
        sides = VOLUME_CELL if len(blur.samples) == 3 else PLANE_CELL[1:]
        self._cuts = [self._cuts_along(dim, side) for dim, side in enumerate(sides)]

    def _cuts_along(self, dim: int, side: int) -> list[tuple[slice, list[int]]]:
        length, scale, shares = self.blur.samples[dim], self.blur.reach[dim].scale, list(enumerate(self._shares[dim]))
        parts = [slice(start, min(start + side, length)) for start in range(0, length, side)]
        return [(p, [n for n, s in shares if s.start < scale * p.stop and s.stop > scale * p.start]) for p in parts]

    def cells(self) -> Iterator[Cell]:
        for cut in product(*self._cuts):
            yield Cell(as_box([part for part, _ in cut]), list(product(*(numbers for _, numbers in cut))))

    def block(self, index: Index) -> tuple[Span, ...]:
        return tuple(spans[n] for spans, n in zip(self.spans, index, strict=True))

    def box(self, index: Index) -> Box:
        """The samples of y that a block reads."""
        return as_box([slice(span.start, span.stop) for span in self.block(index)])

    def share(self, index: Index) -> Box:
        """The pixels of x that it adds to."""
        return as_box([slice(own[n].start, own[n].stop) for own, n in zip(self._shares, index, strict=True)])
