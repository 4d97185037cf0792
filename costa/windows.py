"""A few windows that stand for a whole image, so that the cost of inspecting it does not grow with it."""

import math
from collections.abc import Sequence
from itertools import product

import torch

Window = tuple[slice, ...]


def spread_windows(shape: Sequence[int], side: int, counts: Sequence[int], to_edges: bool) -> list[Window]:
    """So many along each axis: from edge to edge, or else each in the middle of its share of the axis."""

    def starts(length: int, count: int) -> list[int]:
        last = max(length - side, 0)
        centred = torch.linspace(0, 1, 2 * count + 1)[1::2] * length - side / 2
        return (torch.linspace(0, last, count) if to_edges else centred.clamp(0, last)).long().tolist()

    return [tuple(slice(start, start + side) for start in corner) for corner in product(*map(starts, shape, counts))]


def nine_windows(shape: Sequence[int], side: int) -> list[Window]:
    """Three by three, or as few as cover the image."""
    counts = [min(3, max(math.ceil(length / side - 0.25), 1)) for length in shape]
    return spread_windows(shape, side, counts, to_edges=False)
