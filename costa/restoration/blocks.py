"""A measurement of any size, solved in overlapping blocks that fade into each other."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import tqdm

from costa.allocator import give_back_freed_memory
from costa.measurement.measurement import Measurement
from costa.operators.operator import Reach
from costa.restoration.method import Method
from costa.restoration.result import Restoration, of_one_image

# In pixels of x: the size of a block, and how far it extends into its neighbour beyond the operator's reach.
BLOCK_PIXELS, CONTEXT = 1024**2, 32
# Beside the copies of a picture of this many pixels, there is memory only for smaller blocks.
LARGE_PICTURE, SMALL_BLOCK_PIXELS = 2**23, 480**2
# Networks that downsample give the same answer in two blocks only if both see the same grid.
ALIGNMENT = 8


class Tiling(NamedTuple):
    """For each axis, in samples of y: the most that a block spans, and how far it extends into its neighbour."""

    sides: tuple[int, ...]
    margins: tuple[int, ...]
    alignments: tuple[int, ...]


def block_pixels(m: Measurement, method: Method) -> int:
    lengths = zip(m.y.shape[2:], m.operator.reach if m.data is None else (), strict=False)
    large = math.prod(length * axis.scale for length, axis in lengths) > LARGE_PICTURE
    return method.block or (SMALL_BLOCK_PIXELS if large else BLOCK_PIXELS)


def tiling_of(reach: tuple[Reach, ...], pixels: int = BLOCK_PIXELS) -> Tiling:
    margins = [axis.samples + -(-CONTEXT // axis.scale) for axis in reach]
    sides = [max(round(pixels ** (1 / len(reach))) // a.scale, 6 * m) for a, m in zip(reach, margins, strict=True)]
    return Tiling(tuple(sides), tuple(margins), (ALIGNMENT,) * len(reach))


class Span(NamedTuple):
    start: int  # in pixels of y; on a circular axis it may lie outside the image
    stop: int
    weight: Tensor  # for the pixels of x from scale·start to scale·stop

    def share(self, axis: Reach) -> tuple[range, Tensor]:
        """The pixels of the whole x in which this block has a say, and their weights. All lie inside the image."""
        weight = pad(self.weight[None], (axis.before, axis.after), mode="replicate")[0]
        first, last = weight.nonzero()[[0, -1], 0].tolist()
        return range(axis.scale * self.start + first, axis.scale * self.start + last + 1), weight[first : last + 1]


def spans(length: int, side: int, margin: int, scale: int, circular: bool, alignment: int = ALIGNMENT) -> list[Span]:
    """Neighbours overlap by 2·margin. Each ignores its outer half-margin, and fades in over the next margin."""
    count = 1 if length <= side else math.ceil((length - 2 * margin) / (side - 2 * margin))
    edges = [*(alignment * round(length * index / count / alignment) for index in range(count)), length]
    margin += -margin % alignment
    result = []
    for left, right in pairwise(edges):
        start, stop = left - margin, right + margin
        if not circular:
            start, stop = max(start, 0), min(stop, length)
        centres = (torch.arange(scale * start, scale * stop) + 0.5) / scale
        rise = (centres > 0).float() if left == 0 else ((centres - left) / margin + 0.5).clamp(0, 1)
        fall = (centres < length).float() if right == length else ((right - centres) / margin + 0.5).clamp(0, 1)
        result.append(Span(start, stop, rise * fall))
    return result


def plan_of(m: Measurement, tiling: Tiling | int) -> list[list[Span]]:
    """The spans along each axis. Their product is the blocks."""
    reach = m.operator.reach if m.data is None else ()
    axes = zip(m.y.shape[2:], reach, *(tiling_of(reach, tiling) if isinstance(tiling, int) else tiling), strict=False)
    return [spans(length, side, margin, axis.scale, axis.circular, grid) for length, axis, side, margin, grid in axes]


def faded(part: Tensor, block: tuple[Span, ...], reach: tuple[Reach, ...]) -> tuple[tuple[slice, ...], Tensor]:
    """Where a block's result goes in the whole, and what it adds there."""
    place = []
    for dim, (span, axis) in enumerate(zip(block, reach, strict=True), 2):
        pixels, weight = span.share(axis)
        part = part.narrow(dim, pixels.start - axis.scale * span.start, len(pixels))
        part = part * weight.to(part).view(-1, *[1] * (part.ndim - 1 - dim))
        place.append(slice(pixels.start, pixels.stop))
    return tuple(place), part


def _add(whole: Tensor, part: Tensor, block: tuple[Span, ...], reach: tuple[Reach, ...]) -> None:
    place, part = faded(part.to(whole), block, reach)
    whole[:, :, *place] += part


def _solved(solve: Callable[[Measurement, Method], Restoration], m: Measurement, method: Method) -> Restoration:
    return solve(m.block(None, method.device), method)


def solve_in_blocks(
    m: Measurement,
    method: Method,
    solve: Callable[[Measurement, Method], Restoration],
    tiling: Tiling | int = BLOCK_PIXELS,
) -> Restoration:
    """The images stay where y is; only the blocks go to the method's device. `tiling` may be a count of pixels."""
    nothing, reach, lengths = m.y.new_empty(0), m.operator.reach, m.y.shape[2:]
    if len(blocks := list(product(*plan_of(m, tiling)))) == 1:
        result = _solved(solve, m, method)
        return replace(result, x=result.x.to(m.y.device), p=result.p.to(m.y.device) if method.keep_p else nothing)
    x = m.y.new_zeros(*m.y.shape[:2], *(a.before + a.scale * n + a.after for a, n in zip(reach, lengths, strict=True)))
    p, parts = torch.zeros_like(x) if method.keep_p else nothing, []
    places = ([torch.arange(s.start, s.stop) % n for s, n in zip(block, lengths, strict=True)] for block in blocks)
    results = method.spread(partial(_solved, solve), (m.block(each, m.y.device) for each in places), method)
    for block in tqdm(blocks, "blocks", leave=False, disable=None):
        result = next(results)
        _add(x, result.x, block, reach)
        if method.keep_p:
            _add(p, result.p, block, reach)
        parts.append(replace(result, x=nothing, p=nothing))
    give_back_freed_memory()
    return of_one_image(parts, x, p)
