"""Products of small matrices that lie inside flat arrays, computed in registers."""

import numpy as np

from costa.denoisers.fast.compiling import compiled, inlined
from costa.denoisers.fast.simd import (
    LINE,
    WIDTH,
    fma,
    load,
    load_line,
    prefetch,
    repeat,
    repeat_line,
    splat,
    splat_line,
    store,
)

Array = np.ndarray
Three = tuple[int, int, int]


@inlined
def _wide(a: Array, rows: Three, b: Array, at: int, out: Array, to: int, shape: Three, adds: bool, ahead: int) -> None:
    """Up to six rows of WIDTH columns. Meanwhile a part of the next b, from `ahead` on, comes into the cache."""
    (first, down, along), (count, depth, width) = rows, shape
    d1, d2, d3, d4, d5 = min(1, count - 1), min(2, count - 1), min(3, count - 1), min(4, count - 1), min(5, count - 1)
    s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
    if adds:
        s0, s1, s2 = load(out, to), load(out, to + d1 * width), load(out, to + d2 * width)
        s3, s4, s5 = load(out, to + d3 * width), load(out, to + d4 * width), load(out, to + d5 * width)
    for k in range(depth):
        prefetch(b, ahead + k * LINE)
        v, place = load(b, at + k * width), first + k * along
        s0, s1 = fma(repeat(a, place), v, s0), fma(repeat(a, place + d1 * down), v, s1)
        s2, s3 = fma(repeat(a, place + d2 * down), v, s2), fma(repeat(a, place + d3 * down), v, s3)
        s4, s5 = fma(repeat(a, place + d4 * down), v, s4), fma(repeat(a, place + d5 * down), v, s5)
    for row, total in ((0, s0), (d1, s1), (d2, s2), (d3, s3), (d4, s4), (d5, s5)):
        store(out, to + row * width, total)


@inlined
def _narrow(a: Array, rows: Three, b: Array, at: int, out: Array, to: int, shape: Three, adds: bool) -> None:
    """Up to eight rows of LINE columns."""
    (first, down, along), (count, depth, width) = rows, shape
    d1, d2, d3, d4 = min(1, count - 1), min(2, count - 1), min(3, count - 1), min(4, count - 1)
    d5, d6, d7 = min(5, count - 1), min(6, count - 1), min(7, count - 1)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat_line(0.0)
    if adds:
        s0, s1 = load_line(out, to), load_line(out, to + d1 * width)
        s2, s3 = load_line(out, to + d2 * width), load_line(out, to + d3 * width)
        s4, s5 = load_line(out, to + d4 * width), load_line(out, to + d5 * width)
        s6, s7 = load_line(out, to + d6 * width), load_line(out, to + d7 * width)
    for k in range(depth):
        v, place = load_line(b, at + k * width), first + k * along
        s0, s1 = fma(repeat_line(a, place), v, s0), fma(repeat_line(a, place + d1 * down), v, s1)
        s2, s3 = fma(repeat_line(a, place + d2 * down), v, s2), fma(repeat_line(a, place + d3 * down), v, s3)
        s4, s5 = fma(repeat_line(a, place + d4 * down), v, s4), fma(repeat_line(a, place + d5 * down), v, s5)
        s6, s7 = fma(repeat_line(a, place + d6 * down), v, s6), fma(repeat_line(a, place + d7 * down), v, s7)
    for row, total in ((0, s0), (d1, s1), (d2, s2), (d3, s3), (d4, s4), (d5, s5), (d6, s6), (d7, s7)):
        store(out, to + row * width, total)


@compiled
def add_product(a: Array, rows: Three, b: Array, at: int, out: Array, to: int, shape: Three, adds: bool) -> None:
    """out = a·b, plus what it holds if `adds`. `shape` is (rows of a, rows of b, columns of b).

    b and out lie row by row from `at` and `to`, and have a multiple of LINE columns. `rows` is where a begins, and its
    steps down and along.
    """
    (first, down, along), (count, depth, width) = rows, shape
    wide, ahead = width - width % WIDTH, at + depth * width
    for column in range(0, wide, WIDTH):
        for row in range(0, count, 6):
            part, size = (first + row * down, down, along), (count - row, depth, width)
            _wide(a, part, b, at + column, out, to + row * width + column, size, adds, ahead)
            ahead = min(ahead + depth * LINE, at + 2 * depth * width)
    for column in range(wide, width, LINE):
        for row in range(0, count, 8):
            part, size = (first + row * down, down, along), (count - row, depth, width)
            _narrow(a, part, b, at + column, out, to + row * width + column, size, adds)
