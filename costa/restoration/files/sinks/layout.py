"""A part is solved in blocks, which overlap, and written in cells, which do not and are whole chunks of the output."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple, Self

from costa.operators.operator import Reach
from costa.restoration.blocks import Span, Tiling, plan_of
from costa.restoration.files.pieces import Box, as_box

VOLUME_CELL, PLANE_CELL = (32, 256, 256), (2048, 2048)
# The number of a block along each axis.
Index = tuple[int, ...]


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def overlap(own: Box, other: Box) -> tuple[slice, ...]:
    """Within `own`."""
    pairs = zip(own, other, strict=True)
    return tuple(slice(max(b.start - a.start, 0), min(b.stop, a.stop) - a.start) for a, b in pairs)


def name_of(part: int, box: Box) -> str:
    return "_".join([str(part), *(f"{axis.start}-{axis.stop}" for axis in box)])


class Cell(NamedTuple):
    box: Box  # in samples of y
    place: Box  # in pixels of x
    blocks: list[Index]  # that have a say in it


class Layout:
    def __init__(self, shape: tuple[int, ...], reach: tuple[Reach, ...], tiling: Tiling) -> None:
        self.shape, self.reach, self.spans = shape, reach, plan_of(shape, reach, tiling)
        self.margins = (0, *tiling.margins)[-3:]
        self._shares = [[span.share(axis)[0] for span in own] for own, axis in zip(self.spans, reach, strict=True)]
        sides = VOLUME_CELL if len(shape) == 3 else PLANE_CELL
        self._cuts = [list(self._cuts_along(dim, side)) for dim, side in enumerate(sides)]

    @classmethod
    def uncut(cls, shape: tuple[int, ...]) -> Self:
        """One block, for a result of this shape in which any pixel may depend on any sample."""
        ones = (1,) * len(shape)
        return cls(shape, (Reach(0, 1, 0, 0, False),) * len(shape), Tiling(shape, ones, ones))

    def _cuts_along(self, dim: int, side: int) -> Iterator[tuple[slice, slice, list[int]]]:
        length, scale, shares = self.shape[dim], self.reach[dim].scale, self._shares[dim]
        for start in range(0, length, side):
            samples = slice(start, min(start + side, length))
            pixels = slice(scale * samples.start, scale * samples.stop)
            yield samples, pixels, [n for n, s in enumerate(shares) if s.start < pixels.stop and s.stop > pixels.start]

    def cells(self) -> Iterator[Cell]:
        for cut in product(*self._cuts):
            samples, pixels, blocks = zip(*cut, strict=True)
            yield Cell(as_box(samples), as_box(pixels), list(product(*blocks)))

    def blocks(self) -> Iterator[Index]:
        return product(*(range(len(spans)) for spans in self.spans))

    def spans_of(self, index: Index) -> tuple[Span, ...]:
        return tuple(spans[n] for spans, n in zip(self.spans, index, strict=True))

    def spans_at(self, box: Box) -> tuple[Span, ...]:
        """Of the block that reads it."""
        axes = zip(self.spans, box[-len(self.spans) :], strict=True)
        return tuple(next(s for s in spans if (s.start, s.stop) == (own.start, own.stop)) for spans, own in axes)

    def box(self, index: Index) -> Box:
        """The samples of y that a block reads."""
        return as_box([slice(span.start, span.stop) for span in self.spans_of(index)])

    def share(self, index: Index) -> Box:
        """The pixels of x that it adds to."""
        return as_box([slice(own[n].start, own[n].stop) for own, n in zip(self._shares, index, strict=True)])
