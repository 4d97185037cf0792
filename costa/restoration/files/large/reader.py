"""Regions of a large file as small stacks, so that they take the same way in and out as a small file does."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Self

import numpy as np

from costa.errors import CostaError, first_line
from costa.images.levels import find_levels, is_valid
from costa.images.metadata import Metadata
from costa.images.no_data import untagged_blank
from costa.images.regions.lazy import LazyStack, Regions
from costa.images.stack import Arrangement, Frame, Stack
from costa.measurement.measurement import Measurement
from costa.restoration.files.pieces import Piece
from costa.restoration.files.planes import Planes
from costa.restoration.files.restoring import spread_over

# Planes, rows and columns of a piece.
Box = tuple[slice, slice, slice]
# Up to this many samples, a piece is its own sample.
WHOLE = 2**23
# How many windows are sampled, and their size. Those of a plane make a square of three by three.
VOLUME_WINDOWS, PLANE_WINDOWS = (24, (16, 96, 96)), (9, (1, 640, 640))
VOLUME_MIDDLE, PLANE_MIDDLE = (64, 384, 384), (1, 2048, 2048)
# Multiples of these cover a cube evenly, and fall in step with no tiling of the data.
_STRIDES = 1.2207440846 ** -np.arange(1.0, 4.0)


def _box(shape: Sequence[int], size: Sequence[int], where: Sequence[float]) -> Box:
    starts = [round(share * max(length - side, 0)) for length, side, share in zip(shape, size, where, strict=True)]
    depth, rows, columns = (slice(at, min(at + side, n)) for at, side, n in zip(starts, size, shape, strict=True))
    return depth, rows, columns


def _read(regions: Regions, piece: Piece, box: Box) -> np.ndarray:
    try:
        return regions.read(piece.planes[box[0]], *box[1:])
    except MemoryError:
        raise
    except Exception as error:  # Decoders raise nearly any type on a damaged file.
        cause = getattr(error, "strerror", None) or f"it is truncated or corrupt ({first_line(error)})"
        raise CostaError(f"cannot read plane {piece.planes[box[0].start]} or one after it: {cause}") from error


def _windows(regions: Regions, piece: Piece) -> Iterator[np.ndarray]:
    """Two are in opposite corners, where a file is most often empty."""
    shape, (count, size) = (len(piece.planes), *regions.size), VOLUME_WINDOWS if piece.is_volume else PLANE_WINDOWS
    places = [(0, 0, 0), (1, 1, 1), *((0.5 + n * _STRIDES) % 1 for n in range(count - 2))]
    boxes = (
        [_box(shape, size, where) for where in places] if math.prod(shape) > WHOLE else [_box(shape, shape, [0] * 3)]
    )
    return (_read(regions, piece, box) for box in boxes)


@dataclass(frozen=True)
class Reader:
    regions: Regions
    blank: float | None
    levels: tuple[float, float]

    @classmethod
    def of(cls, lazy: LazyStack, pieces: Sequence[Piece]) -> Self:
        """Finds, on samples, the number that marks a missing pixel and those that stand for black and white."""
        regions, blank = lazy.regions, lazy.stack.frames[0].metadata.blank
        total = len(lazy.stack.frames) * math.prod(regions.size)
        if regions.dtype in (np.uint8, np.uint16):
            return cls(regions, blank, find_levels(np.zeros((1, 1), regions.dtype)))
        sampled, step = (pieces, 1) if total <= WHOLE else ([pieces[n] for n in spread_over(range(len(pieces)))], 2)
        images = [
            image[::step, ::step].copy() for piece in sampled for window in _windows(regions, piece) for image in window
        ]
        if blank is None or not np.isfinite(blank):
            blank = untagged_blank(images) or blank
        return cls(regions, blank, find_levels(*images, blank=blank))

    def planes_of(self, samples: np.ndarray) -> tuple[Planes, Piece]:
        metadata = Metadata(channels="L", blank=self.blank)
        stack = Stack([Frame(image[..., None], metadata) for image in samples], Arrangement(shape=(len(samples),)))
        return Planes(stack, levels={samples.dtype: self.levels}), Piece(
            tuple(range(len(samples))), 0, metadata.acquisition
        )

    def read(self, piece: Piece, box: Box) -> np.ndarray:
        return _read(self.regions, piece, box)

    def measurement(self, samples: np.ndarray) -> Measurement:
        planes, piece = self.planes_of(samples)
        return planes.measurement(piece)

    def sample(self, piece: Piece) -> Measurement | None:
        """Windows from all over the piece, put together as one small picture. None if all are flat or missing."""
        windows = []
        for window in _windows(self.regions, piece):
            if (values := window[is_valid(window, self.blank)]).size and values.min() < values.max():
                windows.append((values.mean(dtype=np.float64), window))
        # Like goes beside like, so that no window seems to lie in the haze of another.
        ordered = [window for _, window in sorted(windows, key=lambda each: each[0])]
        if len(ordered) < 2 or piece.is_volume:
            return self.measurement(np.concatenate(ordered)) if ordered else None
        tiles = list(islice(cycle(ordered), 9))
        return self.measurement(np.block([tiles[:3], tiles[3:6], tiles[6:]]))


class MiddlePlanes(Planes):
    """What the kernels are made for, or taken from: the middle of a piece."""

    def __init__(self, stack: Stack, reader: Reader) -> None:
        super().__init__(stack, levels={stack.frames[0].samples.dtype: reader.levels})
        self.reader = reader

    def measurement(self, piece: Piece) -> Measurement:
        shape = len(piece.planes), *self.reader.regions.size
        size = shape if math.prod(shape) <= WHOLE else VOLUME_MIDDLE if piece.is_volume else PLANE_MIDDLE
        return self.reader.measurement(self.reader.read(piece, _box(shape, size, [0.5] * 3)))

    def has_data(self, piece: Piece) -> bool:
        return True

    def most_telling(self, pieces: list[Piece]) -> Piece:
        return pieces[len(pieces) // 2]

    def of_one_pixel(self) -> Planes:
        """With all of the metadata, from which that of the result follows."""
        pixel, blank = np.zeros((1, 1, 1), self.stack.frames[0].samples.dtype), self.reader.blank
        frames = [Frame(pixel, replace(frame.metadata, blank=blank)) for frame in self.stack.frames]
        return Planes(replace(self.stack, frames=frames), levels=self.levels)
