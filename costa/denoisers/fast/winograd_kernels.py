"""Winograd's F(4×4, 3×3), as Lavin and Gray (2016) apply it: 36 products for a tile of 16 pixels, in place of 144.

Images are (B, H, W, C), and C is a multiple of WIDTH. A group of tiles is transformed, multiplied and transformed
back while it is in the cache. Between those stages it lies as 36 planes of (GROUP, C), one for each product.
"""

from typing import Any

import numpy as np

from costa.denoisers.fast.compiling import compiled, inlined
from costa.denoisers.fast.simd import (
    WIDTH,
    add,
    aligned_zeros,
    fma,
    load,
    maximum,
    multiply,
    repeat,
    splat,
    store,
    subtract,
)

Array = np.ndarray
# Tiles are multiplied six at a time, which fills the registers.
TILE, GROUP = 4, 24
FILTER_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


@inlined
def _pitch(channels: int) -> int:
    """The spare vector keeps the planes from competing for the same cache sets."""
    return GROUP * channels + WIDTH


@inlined
def _place(tile: int, height: int, width: int) -> tuple[int, int, int]:
    """A tile's image, first row and first column."""
    down, across = -(-height // TILE), -(-width // TILE)
    return tile // (down * across), tile // across % down * TILE, tile % across * TILE


@inlined
def _six(array: Array, at: int, step: int) -> Any:
    a, b, c = load(array, at), load(array, at + step), load(array, at + 2 * step)
    return a, b, c, load(array, at + 3 * step), load(array, at + 4 * step), load(array, at + 5 * step)


@inlined
def _spread(source: Array, at: int, step: int, out: Array, to: int, pitch: int) -> None:
    """The input transform along one axis."""
    a, b, c, d, e, f = _six(source, at, step)
    even, odd = fma(splat(-4.0), c, e), fma(splat(-4.0), b, d)
    outer, inner = subtract(e, c), subtract(d, b)
    store(out, to, fma(splat(4.0), a, fma(splat(-5.0), c, e)))
    store(out, to + pitch, add(even, odd))
    store(out, to + 2 * pitch, subtract(even, odd))
    store(out, to + 3 * pitch, fma(splat(2.0), inner, outer))
    store(out, to + 4 * pitch, fma(splat(-2.0), inner, outer))
    store(out, to + 5 * pitch, fma(splat(4.0), b, fma(splat(-5.0), d, f)))


@inlined
def _gather(source: Array, at: int, step: int, out: Array, to: int, pitch: int) -> None:
    """The output transform along one axis."""
    a, b, c, d, e, f = _six(source, at, step)
    near, far, near_gap, far_gap = add(b, c), add(d, e), subtract(b, c), subtract(d, e)
    store(out, to, add(a, add(near, far)))
    store(out, to + pitch, fma(splat(2.0), far_gap, near_gap))
    store(out, to + 2 * pitch, fma(splat(4.0), far, near))
    store(out, to + 3 * pitch, add(f, fma(splat(8.0), far_gap, near_gap)))


@compiled
def _transform_inputs(x: Array, first: int, count: int, planes: Array, padded: Array, half: Array) -> None:
    _, height, width, channels = x.shape
    flat, pitch = x.reshape(-1), _pitch(channels)
    for tile in range(count):
        image, top, left = _place(first + tile, height, width)
        source, at, line = flat, ((image * height + top - 1) * width + left - 1) * channels, width * channels
        if not (0 < top < height - TILE and 0 < left < width - TILE):
            for pixel in range(36):
                row, column = divmod(pixel, 6)
                inside = 0 < top + row <= height and 0 < left + column <= width
                for c in range(0, channels, WIDTH):
                    value = load(flat, at + row * line + column * channels + c) if inside else splat(0.0)
                    store(padded, pixel * channels + c, value)
            source, at, line = padded, 0, 6 * channels
        for c in range(0, channels, WIDTH):
            for k in range(6):
                _spread(source, at + k * line + c, channels, half, 6 * k * WIDTH, WIDTH)
            for k in range(6):
                _spread(half, k * WIDTH, 6 * WIDTH, planes, k * pitch + tile * channels + c, 6 * pitch)


@compiled
def _multiply(planes: Array, filters: Array, count: int, products: Array) -> None:
    _, vectors, inputs, _ = filters.shape
    outputs = vectors * WIDTH
    for plane in range(36):
        for vector in range(vectors):
            weights = (plane * vectors + vector) * inputs * WIDTH
            for tile in range(0, count, 6):
                at = plane * _pitch(inputs) + tile * inputs
                to = plane * _pitch(outputs) + tile * outputs + vector * WIDTH
                s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
                for c in range(inputs):
                    w = load(filters, weights + c * WIDTH)
                    s0 = fma(repeat(planes, at + c), w, s0)
                    s1 = fma(repeat(planes, at + inputs + c), w, s1)
                    s2 = fma(repeat(planes, at + 2 * inputs + c), w, s2)
                    s3 = fma(repeat(planes, at + 3 * inputs + c), w, s3)
                    s4 = fma(repeat(planes, at + 4 * inputs + c), w, s4)
                    s5 = fma(repeat(planes, at + 5 * inputs + c), w, s5)
                store(products, to, s0)
                store(products, to + outputs, s1)
                store(products, to + 2 * outputs, s2)
                store(products, to + 3 * outputs, s3)
                store(products, to + 4 * outputs, s4)
                store(products, to + 5 * outputs, s5)


@compiled
def _transform_outputs(
    products: Array, first: int, count: int, slope: float, gain: Array, residual: Array, out: Array, half: Array
) -> None:
    _, height, width, channels = out.shape
    pitch, whole = _pitch(channels), 24 * WIDTH
    for tile in range(count):
        image, top, left = _place(first + tile, height, width)
        for c in range(0, channels, WIDTH):
            for k in range(6):
                _gather(products, k * pitch + tile * channels + c, 6 * pitch, half, k * WIDTH, 6 * WIDTH)
            factor = load(gain, image * channels + c)
            for row in range(min(TILE, height - top)):
                _gather(half, 6 * row * WIDTH, WIDTH, half, whole, WIDTH)
                for column in range(min(TILE, width - left)):
                    to = ((image * height + top + row) * width + left + column) * channels + c
                    value = load(half, whole + column * WIDTH)
                    value = multiply(factor, maximum(value, multiply(splat(slope), value)))
                    store(out, to, add(value, load(residual, to)) if len(residual) else value)


@compiled
def convolve(
    first: int, last: int, x: Array, filters: Array, slope: float, gain: Array, residual: Array, out: Array
) -> None:
    """Tiles `first` to `last` of gain · leaky_relu(filters ∗ x) + residual, which may be empty.

    `filters` is (36, outputs / WIDTH, inputs, WIDTH), and `gain` is (B, outputs).
    """
    planes, products = aligned_zeros(36 * _pitch(x.shape[3])), aligned_zeros(36 * _pitch(out.shape[3]))
    padded, half = aligned_zeros(36 * x.shape[3]), aligned_zeros(36 * WIDTH)
    for start in range(first, last, GROUP):
        count = min(GROUP, last - start)
        _transform_inputs(x, start, count, planes, padded, half)
        _multiply(planes, filters, count, products)
        _transform_outputs(products, start, count, slope, gain, residual, out, half)


@inlined
def _scatter(source: Array, at: int, step: int, out: Array, to: int, pitch: int) -> None:
    """The transpose of `_gather`."""
    a, b, c, d = load(source, at), load(source, at + step), load(source, at + 2 * step), load(source, at + 3 * step)
    near, near_gap = add(a, c), add(b, d)
    far, far_gap = fma(splat(4.0), c, a), fma(splat(4.0), d, b)
    store(out, to, a)
    store(out, to + pitch, add(near, near_gap))
    store(out, to + 2 * pitch, subtract(near, near_gap))
    store(out, to + 3 * pitch, fma(splat(2.0), far_gap, far))
    store(out, to + 4 * pitch, fma(splat(-2.0), far_gap, far))
    store(out, to + 5 * pitch, d)


@compiled
def _transform_gradients(g: Array, first: int, count: int, products: Array, half: Array) -> None:
    _, height, width, channels = g.shape
    pitch, line = _pitch(channels), 24 * WIDTH
    for tile in range(count):
        image, top, left = _place(first + tile, height, width)
        for c in range(0, channels, WIDTH):
            for row in range(TILE):
                for column in range(TILE):
                    at = ((image * height + top + row) * width + left + column) * channels + c
                    inside = top + row < height and left + column < width
                    store(half, line + column * WIDTH, load(g, at) if inside else splat(0.0))
                _scatter(half, line, WIDTH, half, 6 * row * WIDTH, WIDTH)
            for k in range(6):
                _scatter(half, k * WIDTH, 6 * WIDTH, products, k * pitch + tile * channels + c, 6 * pitch)


@compiled
def _correlate(planes: Array, products: Array, count: int, out: Array) -> None:
    _, vectors, inputs, _ = out.shape
    outputs = vectors * WIDTH
    for plane in range(36):
        for vector in range(vectors):
            for c in range(0, inputs, 4):
                at, to = plane * _pitch(inputs) + c, ((plane * vectors + vector) * inputs + c) * WIDTH
                s0, s1 = load(out, to), load(out, to + WIDTH)
                s2, s3 = load(out, to + 2 * WIDTH), load(out, to + 3 * WIDTH)
                for tile in range(count):
                    g = load(products, plane * _pitch(outputs) + tile * outputs + vector * WIDTH)
                    s0 = fma(repeat(planes, at + tile * inputs), g, s0)
                    s1 = fma(repeat(planes, at + tile * inputs + 1), g, s1)
                    s2 = fma(repeat(planes, at + tile * inputs + 2), g, s2)
                    s3 = fma(repeat(planes, at + tile * inputs + 3), g, s3)
                store(out, to, s0)
                store(out, to + WIDTH, s1)
                store(out, to + 2 * WIDTH, s2)
                store(out, to + 3 * WIDTH, s3)


@compiled
def add_filter_gradient(first: int, last: int, x: Array, g: Array, out: Array) -> None:
    """What tiles `first` to `last` add to the gradient of ⟨g, filters ∗ x⟩. `out` is laid out as `filters` is."""
    planes, products = aligned_zeros(36 * _pitch(x.shape[3])), aligned_zeros(36 * _pitch(g.shape[3]))
    padded, half = aligned_zeros(36 * x.shape[3]), aligned_zeros(36 * WIDTH)
    for start in range(first, last, GROUP):
        count = min(GROUP, last - start)
        _transform_inputs(x, start, count, planes, padded, half)
        _transform_gradients(g, start, count, products, half)
        _correlate(planes, products, count, out)
