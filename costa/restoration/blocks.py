"""A measurement of any size, solved in overlapping blocks that fade into each other."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.allocator import give_back_freed_memory
from costa.measurement.measurement import Measurement
from costa.operators.operator import Reach
from costa.restoration.method import Method
from costa.restoration.progress import with_progress
from costa.restoration.result import LIKE_Y, Restoration, of_one_image
from costa.restoration.steps import Step

if TYPE_CHECKING:
    from costa.restoration.solving.restorers import Restorer

# Networks that downsample give the same answer in two blocks only if both see the same grid.
ALIGNMENT = 8


class Tiling(NamedTuple):
    """For each axis, in samples of y: the most that a block spans, and how far it extends into its neighbour."""

    sides: tuple[int, ...]
    margins: tuple[int, ...]
    alignments: tuple[int, ...]


def cheapest_tiling(
    shape: Sequence[int], reach: Sequence[Reach], margins: Sequence[int], most: int, alignments: Sequence[int] = ()
) -> Tiling:
    """The cut that leaves the least work, with at most so many pixels of x in a block if the margins allow it."""
    enlargement = math.prod(axis.scale for axis in reach)

    def cuts(length: int, margin: int) -> list[tuple[int, int]]:
        """The side of a block, and that of all blocks together."""
        counts = {round(1.25**k) for k in range(3, 60) if length >= 2 * margin * round(1.25**k)}
        return [(length, length)] + [(-(-length // n) + 2 * margin, length + 2 * margin * (n - 1)) for n in counts]

    def cost(choice: tuple[tuple[int, int], ...]) -> tuple[int, int]:
        return max(enlargement * math.prod(side for side, _ in choice), most), math.prod(total for _, total in choice)

    best = min(product(*map(cuts, shape, margins)), key=cost)
    return Tiling(tuple(side for side, _ in best), tuple(margins), tuple(alignments) or (ALIGNMENT,) * len(reach))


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


def plan_of(shape: Sequence[int], reach: Sequence[Reach], tiling: Tiling) -> list[list[Span]]:
    """The spans along each axis. Their product is the blocks."""
    axes = zip(shape, reach, *tiling, strict=False)
    return [spans(length, side, margin, axis.scale, axis.circular, grid) for length, axis, side, margin, grid in axes]


def faded(
    name: str, image: Tensor, block: tuple[Span, ...], reach: tuple[Reach, ...]
) -> tuple[tuple[slice, ...], Tensor]:
    """Where an image of a block's result goes in the whole, and what it adds there."""
    place = []
    for dim, (span, axis) in enumerate(zip(block, reach, strict=True), 2):
        if name in LIKE_Y:
            span = span._replace(weight=span.weight.view(-1, axis.scale).mean(1))
            axis = axis._replace(scale=1, before=0, after=0)
        pixels, weight = span.share(axis)
        image = image.narrow(dim, pixels.start - axis.scale * span.start, len(pixels))
        image = image * weight.to(image).view(-1, *[1] * (image.ndim - 1 - dim))
        place.append(slice(pixels.start, pixels.stop))
    return tuple(place), image


def _solved(
    restorer: "Restorer", block: Measurement, keep_p: bool, extras: Collection[str], method: Method
) -> Restoration:
    """On the method's device. The images come back to that of y. A worker's method does not know which are wanted."""
    result = restorer.solve(block.block(None, method.device), replace(method, keep_p=keep_p, extras=extras))
    result = result if keep_p else replace(result, p=block.y.new_empty(0))
    return result.with_images(lambda _, image: image.to(block.y.device))


def solve_in_blocks(m: Measurement, method: Method, restorer: "Restorer") -> Restoration:
    """The images stay where y is; only the blocks go to the method's device."""
    lengths, reach, blocks = tuple(m.y.shape[2:]), m.operator.reach, []
    if reach and m.data is None and not method.is_block:
        blocks = list(product(*plan_of(lengths, reach, restorer.tiling(m.operator, lengths, method.block))))
    if len(blocks) < 2:
        return _solved(restorer, m, method.keep_p, method.extras, method)

    def step(number: int) -> Step:
        places = [torch.arange(span.start, span.stop) % n for span, n in zip(blocks[number], lengths, strict=True)]
        return Step(number, partial(_solved, restorer, m.block(places, m.y.device), method.keep_p, method.extras))

    pixels = [axis.before + axis.scale * n + axis.after for axis, n in zip(reach, lengths, strict=True)]
    wholes, parts = dict[str, Tensor](), dict[int, Restoration]()
    for number, outcome in with_progress(method.run(map(step, range(len(blocks)))), len(blocks), "blocks"):
        result = outcome()
        for name, image in result.images.items():
            if name not in wholes:
                wholes[name] = m.y.new_zeros(*m.y.shape[:2], *(lengths if name in LIKE_Y else pixels))
            place, share = faded(name, image.to(m.y), blocks[number], reach)
            wholes[name][:, :, *place] += share
        parts[number] = result.with_images(lambda _, image: image.new_empty(0))
    give_back_freed_memory()
    return of_one_image([parts[number] for number in sorted(parts)], **wholes)
