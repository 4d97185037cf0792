"""Winograd's F(4×4, 3×3), as Lavin and Gray (2016) apply it: 36 products for a tile of 16 pixels, in place of 144.

Images are (B, H, W, C), and C is a multiple of LINE. A group of tiles is transformed, multiplied and transformed
back while it is in the cache. Between those stages it lies as 36 planes of (GROUP, C), one for each product.
"""

from typing import Any

import numpy as np

from costa.denoisers.fast.compiling import compiled, inlined
from costa.denoisers.fast.products import add_product
from costa.denoisers.fast.simd import (
    LINE,
    add,
    aligned_empty,
    fma,
    load_line,
    maximum,
    multiply,
    splat_line,
    store,
    subtract,
)

Array = np.ndarray
TILE, GROUP = 4, 24
FILTER_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


@inlined
def _pitch(channels: int) -> int:
    """The spare vector keeps the planes from competing for the same cache sets."""
    return GROUP * channels + LINE


@inlined
def _workspace(inputs: int, outputs: int) -> tuple[Array, Array, Array, Array]:
    planes, products = aligned_empty(36 * _pitch(inputs)), aligned_empty(36 * _pitch(outputs))
    return planes, products, aligned_empty(36 * inputs), aligned_empty(36 * LINE)


@inlined
def _place(tile: int, height: int, width: int) -> tuple[int, int, int]:
    """A tile's image, first row and first column."""
    down, across = -(-height // TILE), -(-width // TILE)
    return tile // (down * across), tile // across % down * TILE, tile % across * TILE


@inlined
def _six(array: Array, at: int, step: int) -> Any:
    a, b, c = load_line(array, at), load_line(array, at + step), load_line(array, at + 2 * step)
    return a, b, c, load_line(array, at + 3 * step), load_line(array, at + 4 * step), load_line(array, at + 5 * step)


@inlined
def _spread(source: Array, at: int, step: int, out: Array, to: int, pitch: int) -> None:
    """The input transform along one axis."""
    a, b, c, d, e, f = _six(source, at, step)
    even, odd = fma(splat_line(-4.0), c, e), fma(splat_line(-4.0), b, d)
    outer, inner = subtract(e, c), subtract(d, b)
    store(out, to, fma(splat_line(4.0), a, fma(splat_line(-5.0), c, e)))
    store(out, to + pitch, add(even, odd))
    store(out, to + 2 * pitch, subtract(even, odd))
    store(out, to + 3 * pitch, fma(splat_line(2.0), inner, outer))
    store(out, to + 4 * pitch, fma(splat_line(-2.0), inner, outer))
    store(out, to + 5 * pitch, fma(splat_line(4.0), b, fma(splat_line(-5.0), d, f)))


@inlined
def _gather(source: Array, at: int, step: int, out: Array, to: int, pitch: int) -> None:
    """The output transform along one axis."""
    a, b, c, d, e, f = _six(source, at, step)
    near, far, near_gap, far_gap = add(b, c), add(d, e), subtract(b, c), subtract(d, e)
    store(out, to, add(a, add(near, far)))
    store(out, to + pitch, fma(splat_line(2.0), far_gap, near_gap))
    store(out, to + 2 * pitch, fma(splat_line(4.0), far, near))
    store(out, to + 3 * pitch, add(f, fma(splat_line(8.0), far_gap, near_gap)))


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
                for c in range(0, channels, LINE):
                    value = load_line(flat, at + row * line + column * channels + c) if inside else splat_line(0.0)
                    store(padded, pixel * channels + c, value)
            source, at, line = padded, 0, 6 * channels
        for c in range(0, channels, LINE):
            for k in range(6):
                _spread(source, at + k * line + c, channels, half, 6 * k * LINE, LINE)
            for k in range(6):
                _spread(half, k * LINE, 6 * LINE, planes, k * pitch + tile * channels + c, 6 * pitch)


@inlined
def _activated(value: Any, slope: float) -> Any:
    """A leaky ReLU, or for a negative slope hardswish."""
    if slope >= 0:
        return maximum(value, multiply(splat_line(slope), value))
    closed = maximum(fma(splat_line(-1 / 6), value, splat_line(0.5)), splat_line(0.0))
    return multiply(value, maximum(subtract(splat_line(1.0), closed), splat_line(0.0)))


@compiled
def _transform_outputs(
    products: Array, first: int, count: int, slope: float, gain: Array, residual: Array, out: Array, half: Array
) -> None:
    _, height, width, channels = out.shape
    pitch, whole = _pitch(channels), 24 * LINE
    for tile in range(count):
        image, top, left = _place(first + tile, height, width)
        for c in range(0, channels, LINE):
            for k in range(6):
                _gather(products, k * pitch + tile * channels + c, 6 * pitch, half, k * LINE, 6 * LINE)
            factor = load_line(gain, image * channels + c)
            for row in range(min(TILE, height - top)):
                _gather(half, 6 * row * LINE, LINE, half, whole, LINE)
                for column in range(min(TILE, width - left)):
                    to = ((image * height + top + row) * width + left + column) * channels + c
                    value = load_line(half, whole + column * LINE)
                    value = multiply(factor, _activated(value, slope))
                    store(out, to, add(value, load_line(residual, to)) if len(residual) else value)


@compiled
def convolve(
    first: int, last: int, x: Array, filters: Array, slope: float, gain: Array, residual: Array, out: Array
) -> None:
    """Tiles `first` to `last` of gain · leaky_relu(filters ∗ x) + residual, which may be empty.

    `filters` is (36, inputs, outputs), and `gain` is (B, outputs).
    """
    inputs, outputs = x.shape[3], out.shape[3]
    planes, products, padded, half = _workspace(inputs, outputs)
    for start in range(first, last, GROUP):
        count = min(GROUP, last - start)
        _transform_inputs(x, start, count, planes, padded, half)
        for plane in range(36):
            a, b, to = plane * _pitch(inputs), plane * inputs * outputs, plane * _pitch(outputs)
            add_product(planes, (a, inputs, 1), filters, b, products, to, (count, inputs, outputs), False)
        _transform_outputs(products, start, count, slope, gain, residual, out, half)


@inlined
def _scatter(source: Array, at: int, step: int, out: Array, to: int, pitch: int) -> None:
    """The transpose of `_gather`."""
    a, b, c, d = (
        load_line(source, at),
        load_line(source, at + step),
        load_line(source, at + 2 * step),
        load_line(source, at + 3 * step),
    )
    near, near_gap = add(a, c), add(b, d)
    far, far_gap = fma(splat_line(4.0), c, a), fma(splat_line(4.0), d, b)
    store(out, to, a)
    store(out, to + pitch, add(near, near_gap))
    store(out, to + 2 * pitch, subtract(near, near_gap))
    store(out, to + 3 * pitch, fma(splat_line(2.0), far_gap, far))
    store(out, to + 4 * pitch, fma(splat_line(-2.0), far_gap, far))
    store(out, to + 5 * pitch, d)


@compiled
def _transform_gradients(g: Array, first: int, count: int, products: Array, half: Array) -> None:
    _, height, width, channels = g.shape
    pitch, line = _pitch(channels), 24 * LINE
    for tile in range(count):
        image, top, left = _place(first + tile, height, width)
        for c in range(0, channels, LINE):
            for row in range(TILE):
                for column in range(TILE):
                    at = ((image * height + top + row) * width + left + column) * channels + c
                    inside = top + row < height and left + column < width
                    store(half, line + column * LINE, load_line(g, at) if inside else splat_line(0.0))
                _scatter(half, line, LINE, half, 6 * row * LINE, LINE)
            for k in range(6):
                _scatter(half, k * LINE, 6 * LINE, products, k * pitch + tile * channels + c, 6 * pitch)


@compiled
def filter_gradient(first: int, last: int, x: Array, g: Array, out: Array) -> None:
    """The share of tiles `first` to `last` in the gradient of ⟨g, filters ∗ x⟩."""
    inputs, outputs = x.shape[3], g.shape[3]
    if first == last:
        out[:] = 0
    planes, products, padded, half = _workspace(inputs, outputs)
    for start in range(first, last, GROUP):
        count = min(GROUP, last - start)
        _transform_inputs(x, start, count, planes, padded, half)
        _transform_gradients(g, start, count, products, half)
        for plane in range(36):
            a, b, to = plane * _pitch(inputs), plane * _pitch(outputs), plane * inputs * outputs
            add_product(planes, (a, 1, inputs), products, b, out, to, (inputs, count, outputs), start > first)
