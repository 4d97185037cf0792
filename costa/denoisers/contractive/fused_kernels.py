"""Convolution, spline and transposed convolution in one pass, and its gradients.

Filter responses exist for a few vectors of pixels at a time, never for the image.
`filters` is (channels, taps), zero-padded to multiples of four; `table` is (channels, pieces, 2).
"""

from typing import Any

import numpy as np

from costa.denoisers.contractive.bands import (
    fill_mask,
    fill_padded,
    fill_unpadded,
    fold,
    make_layout,
    tap_offsets,
)
from costa.denoisers.fast.compiling import compiled, inlined
from costa.denoisers.fast.simd import (
    COPIES,
    WIDTH,
    add,
    aligned_zeros,
    clamp,
    divide,
    fma,
    gather_pairs,
    load,
    multiply,
    scatter_add_pairs,
    splat,
    store,
    total,
)

Array = np.ndarray
# Pixels whose filter gradients are summed in registers before one horizontal reduction.
CHUNK = 512


@inlined
def _accumulate(array: Array, at: int, vector: Any) -> None:
    store(array, at, add(vector, load(array, at)))


@inlined
def _analyse(band: Array, at: int, offsets: Array, filters: Array, out: Array, to: int, pitch: int) -> None:
    """out = W·band, for one vector of pixels."""
    for c in range(0, filters.shape[0], 4):
        s0 = s1 = s2 = s3 = splat(0.0)
        for tap in range(filters.shape[1]):
            pixels = load(band, at + offsets[tap])
            s0 = fma(splat(filters[c, tap]), pixels, s0)
            s1 = fma(splat(filters[c + 1, tap]), pixels, s1)
            s2 = fma(splat(filters[c + 2, tap]), pixels, s2)
            s3 = fma(splat(filters[c + 3, tap]), pixels, s3)
        store(out, to + c * pitch, s0)
        store(out, to + (c + 1) * pitch, s1)
        store(out, to + (c + 2) * pitch, s2)
        store(out, to + (c + 3) * pitch, s3)


@inlined
def _synthesize(band: Array, at: int, offsets: Array, filters: Array, src: Array, to: int, pitch: int) -> None:
    """band += Wᵀ·src, for one vector of pixels."""
    for tap in range(0, filters.shape[1], 4):
        s0 = s1 = s2 = s3 = splat(0.0)
        for c in range(filters.shape[0]):
            values = load(src, to + c * pitch)
            s0 = fma(splat(filters[c, tap]), values, s0)
            s1 = fma(splat(filters[c, tap + 1]), values, s1)
            s2 = fma(splat(filters[c, tap + 2]), values, s2)
            s3 = fma(splat(filters[c, tap + 3]), values, s3)
        _accumulate(band, at + offsets[tap], s0)
        _accumulate(band, at + offsets[tap + 1], s1)
        _accumulate(band, at + offsets[tap + 2], s2)
        _accumulate(band, at + offsets[tap + 3], s3)


@inlined
def _correlate(band: Array, at: int, count: int, offsets: Array, src: Array, pitch: int, out: Array) -> None:
    """out[c, tap] += Σ src[c]·band[tap], over `count` pixels."""
    for c in range(0, out.shape[0], 4):
        for tap in range(out.shape[1]):
            s0 = s1 = s2 = s3 = splat(0.0)
            for to in range(0, count, WIDTH):
                pixels = load(band, at + to + offsets[tap])
                s0 = fma(load(src, to + c * pitch), pixels, s0)
                s1 = fma(load(src, to + (c + 1) * pitch), pixels, s1)
                s2 = fma(load(src, to + (c + 2) * pitch), pixels, s2)
                s3 = fma(load(src, to + (c + 3) * pitch), pixels, s3)
            out[c, tap] += total(s0)
            out[c + 1, tap] += total(s1)
            out[c + 2, tap] += total(s2)
            out[c + 3, tap] += total(s3)


@compiled
def forward(
    first: int,
    last: int,
    rows: int,
    size: int,
    keep: float,
    x: Array,
    filters: Array,
    bias: Array,
    scale: Array,
    maps: Array,
    table: Array,
    out: Array,
    halos: Array,
) -> None:
    """out = keep·x + Wᵀψ(Wx + bias), for bands `first` to `last`."""
    _, colours, height, width = x.shape
    channels, pieces, _ = table.shape
    groups, bands = max(maps.shape[1], 1), -(-height // rows)
    layout = make_layout(rows, width, size)
    offsets = tap_offsets(layout, colours, filters.shape[1])
    source, result = aligned_zeros(colours * layout.plane), aligned_zeros(colours * layout.plane)
    local, mask = aligned_zeros(groups * layout.plane), aligned_zeros(layout.plane)
    responses = aligned_zeros(filters.shape[0] * WIDTH)
    local[:] = 1
    for task in range(first, last):
        image, top = task // bands, task % bands * rows
        count = min(rows, height - top)
        fill_padded(source, x[image], top, count, layout)
        fill_unpadded(local, maps[image], top, count, layout)
        fill_mask(mask, count, width, layout)
        result[:] = 0
        for at in range(0, count * layout.stride, WIDTH):
            _analyse(source, at, offsets, filters, responses, 0, WIDTH)
            for group in range(groups):
                here = load(local, group * layout.plane + at)
                inverse = divide(splat(1.0), here)
                for c in range(group * channels // groups, (group + 1) * channels // groups):
                    t = add(load(responses, c * WIDTH), splat(bias[image, c]))
                    gain = multiply(inverse, splat(1 / scale[image, c]))
                    piece = clamp(fma(t, gain, splat(pieces / 2)), pieces - 1)
                    intercept, slope = gather_pairs(table, 2 * c * pieces, piece)
                    value = fma(slope, t, multiply(intercept, multiply(here, splat(scale[image, c]))))
                    store(responses, c * WIDTH, multiply(value, load(mask, at)))
            _synthesize(result, at, offsets, filters, responses, 0, WIDTH)
        fold(result, x[image], np.float32(keep), out[image], halos[task], top, count, layout)


@compiled
def backward(
    first: int,
    last: int,
    rows: int,
    size: int,
    keep: float,
    x: Array,
    filters: Array,
    bias: Array,
    scale: Array,
    maps: Array,
    table: Array,
    g: Array,
    d_x: Array,
    halos: Array,
    d_filters: Array,
    d_bias: Array,
    d_scale: Array,
    d_maps: Array,
    d_table: Array,
) -> None:
    """Gradients of ⟨g, forward(x)⟩, most per band. An empty `d_x` or `d_table` skips its part."""
    _, colours, height, width = x.shape
    channels, pieces, _ = table.shape
    groups, bands = max(maps.shape[1], 1), -(-height // rows)
    layout = make_layout(rows, width, size)
    offsets = tap_offsets(layout, colours, filters.shape[1])
    source, result = aligned_zeros(colours * layout.plane), aligned_zeros(colours * layout.plane)
    upstream, mask = aligned_zeros(colours * layout.plane), aligned_zeros(layout.plane)
    local, d_local = aligned_zeros(groups * layout.plane), aligned_zeros(groups * layout.plane)
    chunk = CHUNK if d_table.size else WIDTH
    pitch = chunk + 16
    values, d_responses = aligned_zeros(filters.shape[0] * pitch), aligned_zeros(filters.shape[0] * pitch)
    sums = aligned_zeros(2 * channels * WIDTH)  # d_bias and d_scale, lane by lane
    local[:] = 1
    for task in range(first, last):
        image, top = task // bands, task % bands * rows
        count = min(rows, height - top)
        fill_padded(source, x[image], top, count, layout)
        fill_padded(upstream, g[image], top, count, layout)
        fill_unpadded(local, maps[image], top, count, layout)
        fill_mask(mask, count, width, layout)
        result[:] = 0
        for start in range(0, count * layout.stride, chunk):
            length = min(chunk, count * layout.stride - start)
            for to in range(0, length, WIDTH):
                at = start + to
                _analyse(source, at, offsets, filters, values, to, pitch)
                _analyse(upstream, at, offsets, filters, d_responses, to, pitch)
                for group in range(groups):
                    here = load(local, group * layout.plane + at)
                    inverse, d_here = divide(splat(1.0), here), splat(0.0)
                    for c in range(group * channels // groups, (group + 1) * channels // groups):
                        t = add(load(values, to + c * pitch), splat(bias[image, c]))
                        d_value = multiply(load(d_responses, to + c * pitch), load(mask, at))
                        gain = multiply(inverse, splat(1 / scale[image, c]))
                        piece = clamp(fma(t, gain, splat(pieces / 2)), pieces - 1)
                        intercept, slope = gather_pairs(table, 2 * c * pieces, piece)
                        store(d_responses, to + c * pitch, multiply(d_value, slope))
                        if not d_table.size:
                            continue
                        spacing, d_spacing = multiply(here, splat(scale[image, c])), multiply(d_value, intercept)
                        value = fma(slope, t, multiply(intercept, spacing))
                        store(values, to + c * pitch, multiply(value, load(mask, at)))
                        _accumulate(sums, 2 * c * WIDTH, multiply(d_value, slope))
                        _accumulate(sums, (2 * c + 1) * WIDTH, multiply(d_spacing, here))
                        d_here = fma(d_spacing, splat(scale[image, c]), d_here)
                        d_intercept, d_slope = multiply(d_value, spacing), multiply(d_value, t)
                        scatter_add_pairs(d_table, 2 * COPIES * c * pieces, piece, d_intercept, d_slope)
                    store(d_local, group * layout.plane + at, d_here)
                if d_x.size:
                    _synthesize(result, at, offsets, filters, d_responses, to, pitch)
            if d_table.size:
                _correlate(upstream, start, length, offsets, values, pitch, d_filters[task])
                _correlate(source, start, length, offsets, d_responses, pitch, d_filters[task])
        if d_x.size:
            fold(result, g[image], np.float32(keep), d_x[image], halos[task], top, count, layout)
        if d_table.size:
            for c in range(channels):
                d_bias[task, c] = total(load(sums, 2 * c * WIDTH))
                d_scale[task, c] = total(load(sums, (2 * c + 1) * WIDTH))
            sums[:] = 0
            for group in range(maps.shape[1]):
                for row in range(count):
                    at = group * layout.plane + row * layout.stride
                    for column in range(width):
                        d_maps[image, group, top + row, column] = d_local[at + column]
