"""A measurement of any size, solved in overlapping blocks that fade into each other."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import tqdm

from costa.measurement.measurement import Measurement
from costa.operators.operator import Reach
from costa.restoration.method import Method
from costa.restoration.result import Restoration, of_one_image

# In pixels of x: the size of a block, and how far it extends into its neighbour beyond the operator's reach.
BLOCK_PIXELS, CONTEXT = 1024**2, 32
# Networks that downsample give the same answer in two blocks only if both see the same grid.
ALIGNMENT = 4


class Tiling(NamedTuple):
    """For each axis, in samples of y: the most that a block spans, and how far it extends into its neighbour."""

    sides: tuple[int, ...]
    margins: tuple[int, ...]
    alignments: tuple[int, ...]


def tiling_of(reach: tuple[Reach, ...], pixels: int = BLOCK_PIXELS) -> Tiling:
    margins = [axis.samples + -(-CONTEXT // axis.scale) for axis in reach]
    sides = [max(round(pixels ** (1 / len(reach))) // a.scale, 6 * m) for a, m in zip(reach, margins, strict=True)]
    return Tiling(tuple(sides), tuple(margins), (ALIGNMENT,) * len(reach))


class Span(NamedTuple):
    start: int  # in pixels of y; on a circular axis it may lie outside the image
    stop: int
    weight: Tensor  # for the pixels of x from scale·start to scale·stop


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


def _plan(m: Measurement, tiling: Tiling | int) -> list[list[Span]] | None:
    """The spans along each axis. None if one block holds it all."""
    reach = m.operator.reach if m.data is None else ()
    axes = zip(m.y.shape[2:], reach, *(tiling_of(reach, tiling) if isinstance(tiling, int) else tiling), strict=False)
    plan = [spans(length, side, margin, axis.scale, axis.circular, grid) for length, axis, side, margin, grid in axes]
    return plan if any(len(each) > 1 for each in plan) else None


def _add(whole: Tensor, part: Tensor, block: tuple[Span, ...], reach: tuple[Reach, ...]) -> None:
    """Only the pixels that have weight are added; they all lie inside the image."""
    for dim, (span, axis) in enumerate(zip(block, reach, strict=True), 2):
        weight = pad(span.weight[None], (axis.before, axis.after), mode="replicate")[0]
        first, last = weight.nonzero()[[0, -1], 0].tolist()
        weight = weight[first : last + 1].to(whole).view(-1, *[1] * (whole.ndim - 1 - dim))
        part = part.narrow(dim, first, len(weight)).to(whole) * weight
        whole = whole.narrow(dim, axis.scale * span.start + first, len(weight))
    whole += part


def solve_in_blocks(
    m: Measurement,
    method: Method,
    solve: Callable[[Measurement, Method], Restoration],
    tiling: Tiling | int = BLOCK_PIXELS,
) -> Restoration:
    """The images stay where y is; only the blocks go to the method's device. `tiling` may be a count of pixels."""
    nothing, reach, lengths = m.y.new_empty(0), m.operator.reach, m.y.shape[2:]
    if (plan := _plan(m, tiling)) is None:
        result = solve(m.block(None, method.device), method)
        return replace(result, x=result.x.to(m.y.device), p=result.p.to(m.y.device) if method.keep_p else nothing)
    x = m.y.new_zeros(*m.y.shape[:2], *(a.before + a.scale * n + a.after for a, n in zip(reach, lengths, strict=True)))
    p, parts = torch.zeros_like(x) if method.keep_p else nothing, []
    for block in tqdm(list(product(*plan)), "blocks", leave=False, disable=None):
        places = [torch.arange(span.start, span.stop) % length for span, length in zip(block, lengths, strict=True)]
        result = solve(m.block(places, method.device), method)
        _add(x, result.x, block, reach)
        if method.keep_p:
            _add(p, result.p, block, reach)
        parts.append(replace(result, x=nothing, p=nothing))
    return of_one_image(parts, x, p)
