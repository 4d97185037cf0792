"""The memory layout of the fused kernels.

A band is a few rows of one image, padded circularly and flattened, so that every filter tap is
a constant offset and a vector may run on from one row into the next. Positions that fall in the
padding are computed too, and masked.
"""

from typing import NamedTuple

import numpy as np

from costa.denoisers.fast.compiling import compiled
from costa.denoisers.fast.simd import WIDTH


class Layout(NamedTuple):
    rows: int  # image rows in a full band
    size: int  # side of the filters
    stride: int  # padded row length
    plane: int  # floats in one padded colour


@compiled
def make_layout(rows: int, width: int, size: int) -> Layout:
    stride = width + size - 1
    vectors = (rows + size) * stride // WIDTH + 2
    # An odd count keeps the planes from competing for the same cache sets.
    return Layout(rows, size, stride, (vectors | 1) * WIDTH)


@compiled
def tap_offsets(layout: Layout, colours: int, taps: int) -> np.ndarray:
    """Columns vary slowest, so successive taps never write to overlapping memory."""
    offsets = np.zeros(taps, np.intp)
    tap = 0
    for column in range(layout.size):
        for row in range(layout.size):
            for colour in range(colours):
                offsets[tap] = colour * layout.plane + row * layout.stride + column
                tap += 1
    return offsets


@compiled
def fill_padded(band: np.ndarray, image: np.ndarray, top: int, rows: int, layout: Layout) -> None:
    colours, height, width = image.shape
    margin = (layout.size - 1) // 2
    for colour in range(colours):
        for row in range(rows + layout.size - 1):
            source = image[colour, (top + row - margin) % height]
            target = band[colour * layout.plane + row * layout.stride :]
            inner = target[margin:]
            for column in range(width):
                inner[column] = source[column]
            for column in range(margin):
                target[column] = source[(column - margin) % width]
            for column in range(width, layout.stride - margin):
                inner[column] = source[column % width]


@compiled
def fill_unpadded(band: np.ndarray, maps: np.ndarray, top: int, rows: int, layout: Layout) -> None:
    for index in range(maps.shape[0]):
        for row in range(rows):
            source, target = maps[index, top + row], band[index * layout.plane + row * layout.stride :]
            for column in range(maps.shape[2]):
                target[column] = source[column]


@compiled
def fill_mask(mask: np.ndarray, rows: int, width: int, layout: Layout) -> None:
    mask[:] = 0
    for row in range(rows):
        mask[row * layout.stride : row * layout.stride + width] = 1


@compiled
def fold(
    band: np.ndarray,
    image: np.ndarray,
    keep: np.float32,
    out: np.ndarray,
    halo: np.ndarray,
    top: int,
    rows: int,
    layout: Layout,
) -> None:
    """out = keep·image + the adjoint of `fill_padded`. Other bands' rows wait in `halo`."""
    colours, _, width = image.shape
    margin = (layout.size - 1) // 2
    for colour in range(colours):
        for row in range(rows + layout.size - 1):
            source = band[colour * layout.plane + row * layout.stride :]
            inner = source[margin:]
            if margin <= row < margin + rows:
                target, own = out[colour, top + row - margin], image[colour, top + row - margin]
                for column in range(width):
                    target[column] = keep * own[column] + inner[column]
            else:
                target = halo[colour, row if row < margin else row - rows]
                for column in range(width):
                    target[column] = inner[column]
            for column in range(margin):
                target[(column - margin) % width] += source[column]
            for column in range(width, layout.stride - margin):
                target[column % width] += inner[column]


@compiled
def add_halos(out: np.ndarray, halos: np.ndarray, rows: int) -> None:
    """Runs after all threads, so the result does not depend on how many there were."""
    _, colours, height, width = out.shape
    margin, bands = halos.shape[2] // 2, -(-height // rows)
    for task in range(halos.shape[0]):
        top = task % bands * rows
        for colour in range(colours):
            for row in range(halos.shape[2]):
                edge = top if row < margin else min(top + rows, height)
                target = out[task // bands, colour, (edge + row - margin) % height]
                source = halos[task, colour, row]
                for column in range(width):
                    target[column] += source[column]
