"""A stack whose frames hold no samples, and the regions through which those are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from costa.errors import CostaError
from costa.images.metadata import Metadata
from costa.images.stack import Arrangement, Frame, Stack, placeholder

MOST_PLANES = 1_000_000


class Regions(Protocol):
    """Small, and with no open file, so that it can be sent to another machine."""

    @property
    def size(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """(planes, h, w), in the machine's byte order. The planes are neighbours along one axis of the stack."""


class WritableRegions(Regions, Protocol):
    def write(self, planes: Sequence[int], rows: slice, columns: slice, samples: np.ndarray) -> None: ...


@dataclass(frozen=True, eq=False)
class LazyStack:
    regions: Regions
    stack: Stack
    may_be_picture: bool = False  # nothing names its three axes, and the last is short enough to be channels


def lazy_stack(regions: Regions, metadata: Sequence[Metadata], arrangement: Arrangement) -> Stack:
    def read(plane: int) -> np.ndarray:
        return regions.read([plane], slice(0, height), slice(0, width))[0, ..., None]

    height, width = regions.size
    samples = placeholder(regions.size, regions.dtype.newbyteorder("="))
    frames = [Frame(samples, each, partial(read, plane)) for plane, each in enumerate(metadata)]
    return Stack(frames, arrangement)


def region_in(outer: tuple[int, ...], planes: Sequence[int]) -> list[slice]:
    """Where neighbouring planes lie along the axes that run over a stack."""
    first, last = (np.unravel_index(plane, outer) for plane in (planes[0], planes[-1]))
    return [slice(int(start), int(end) + 1) for start, end in zip(first, last, strict=True)]


def count_planes(outer: tuple[int, ...]) -> int:
    if (count := math.prod(outer)) > MOST_PLANES:
        raise CostaError(f"it is a stack of {count} images; the limit is {MOST_PLANES}")
    return count
