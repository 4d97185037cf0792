"""The few pieces and windows that stand for a whole file, when it is surveyed."""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from costa.images.levels import is_valid
from costa.measurement.measurement import Measurement
from costa.restoration.files.pieces import Box, Piece
from costa.restoration.files.planes import Plane, joined, measurement_of

if TYPE_CHECKING:
    from costa.restoration.files.readers import Reader

SAMPLED_PIECES = 7
# Up to this many samples, a piece on disk is read whole.
WHOLE = 2**23
# How many windows are sampled, and their size. Those of a plane make a square of three by three.
VOLUME_WINDOWS, PLANE_WINDOWS = (24, (16, 96, 96)), (9, (1, 640, 640))
VOLUME_MIDDLE, PLANE_MIDDLE = (64, 384, 384), (1, 2048, 2048)
# Multiples of these cover a cube evenly, and fall in step with no tiling of the data.
_STRIDES = 1.2207440846 ** -np.arange(1.0, 4.0)
_CONTRAST_SIDE = 128
Item = TypeVar("Item")


def spread_over(items: Sequence[Item]) -> list[Item]:
    """A few, from the first to the last."""
    numbers = ((len(items) - 1) * step // (SAMPLED_PIECES - 1) for step in range(SAMPLED_PIECES))
    return [items[number] for number in dict.fromkeys(numbers)]


def _box(shape: Sequence[int], size: Sequence[int], where: Sequence[float]) -> Box:
    starts = [round(share * max(length - side, 0)) for length, side, share in zip(shape, size, where, strict=True)]
    depth, rows, columns = (slice(at, min(at + side, n)) for at, side, n in zip(starts, size, shape, strict=True))
    return depth, rows, columns


def windows(shape: Sequence[int]) -> list[Box]:
    """Two are in opposite corners, where a file is most often empty."""
    if math.prod(shape) <= WHOLE:
        return [_box(shape, shape, [0] * 3)]
    count, size = VOLUME_WINDOWS if shape[0] > 1 else PLANE_WINDOWS
    places = [(0, 0, 0), (1, 1, 1), *((0.5 + n * _STRIDES) % 1 for n in range(count - 2))]
    return [_box(shape, size, where) for where in places]


def middle(reader: "Reader", piece: Piece) -> Box | None:
    """What kernels are taken from, and reports show. None is all of the piece."""
    if reader.is_held or math.prod(shape := reader.shape(piece)) <= WHOLE:
        return None
    return _box(shape, VOLUME_MIDDLE if piece.is_volume else PLANE_MIDDLE, [0.5] * 3)


def sample(reader: "Reader", piece: Piece) -> Measurement | None:
    """The piece, or windows from all over it as one small picture. None if all of those are flat or missing."""
    if middle(reader, piece) is None:
        return measurement_of(reader.read(piece, None), piece.is_volume)
    parts = [measurement_of(reader.read(piece, box), piece.is_volume) for box in windows(reader.shape(piece))]
    varied = [m for m in parts if (values := m.y[~m.y.isnan()]).numel() and values.min() < values.max()]
    # Like goes beside like, so that no window seems to lie in the out-of-focus light of another.
    ordered = sorted(varied, key=lambda m: m.y.nanmean().item())
    if len(ordered) < 2 or piece.is_volume:
        return joined(ordered, 2) if ordered else None
    tiles = list(islice(cycle(ordered), 9))
    return joined([joined(tiles[start : start + 3], 3) for start in (0, 3, 6)], 2)


def _contrast(plane: Plane) -> float:
    step = 1 + min(plane.samples.shape[:2]) // _CONTRAST_SIDE
    values = plane.samples[::step, ::step]
    values = values[is_valid(values, plane.frame.metadata.blank)]
    return float(values.std(dtype=np.float64)) / plane.levels[1] if values.size else -1.0


def most_telling(reader: "Reader", pieces: Sequence[Piece]) -> Piece:
    """That with the most contrast, which stands for the others in the report and the kernel's estimate."""
    if len(pieces) == 1:
        return pieces[0]
    tried = pieces if reader.is_held else spread_over(pieces)
    return max(tried, key=lambda piece: max(map(_contrast, reader.read(piece, middle(reader, piece)))))
