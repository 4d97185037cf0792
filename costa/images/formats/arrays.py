"""The images in an array of any number of axes."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import accumulate

import numpy as np

from costa.errors import CostaError
from costa.images.formats.format import Source
from costa.images.metadata import Layout

MAX_FRAMES = 100_000
# A blank page compresses without limit. Beyond its size, no real data has this many pixels to a byte.
_BLANK_PAGE, _PIXELS_PER_BYTE = 50_000_000, 10_000


def guess_layout(shape: tuple[int, ...]) -> Layout:
    """What the last axes are, when nothing says so. Any axes before them run over images."""
    if len(shape) == 2:
        return "HW"
    rows, columns, last = shape[-3:]
    if last <= 4:
        return "HWC"
    if len(shape) == 3 and rows <= 4:
        return "CHW"
    return "HWC" if 2 * last <= min(rows, columns) or rows == columns > last else "HW"


def check_frame_count(count: int) -> None:
    if count > MAX_FRAMES:
        raise CostaError(f"it is a stack of {count} images; the limit is {MAX_FRAMES}")


def check_stored_size(pixels: int, sizes: Iterable[int]) -> None:
    """Refuse a header that claims far more pixels than files of these sizes, in bytes, can hold."""
    if pixels > _BLANK_PAGE and all(pixels > _PIXELS_PER_BYTE * total for total in accumulate(sizes)):
        raise CostaError(f"it is truncated or corrupt: it is far too small for its {pixels // 10**6:,} megapixels")


def array_sources(shape: tuple[int, ...], load: Callable[[], np.ndarray], layout: Layout) -> list[Source]:
    """One for each image, in the array's order. The array is loaded once, when the first is decoded."""
    outer, inner = shape[: -len(layout)], shape[-len(layout) :]
    if 0 in shape:
        raise CostaError("it has no pixels")
    check_frame_count(int(np.prod(outer, dtype=object)))
    loaded = cache(load)

    def decode(index: tuple[int, ...]) -> np.ndarray:
        image = loaded()[index]
        if image.dtype == bool:
            image = image * np.uint8(255)
        return np.moveaxis(image, 0, -1) if layout == "CHW" else np.atleast_3d(image)

    height, width = inner[layout.index("H")], inner[layout.index("W")]
    channels = "L" * (inner[layout.index("C")] if "C" in layout else 1)
    return [
        Source(height, width, partial(decode, index), layout=layout, channels=channels) for index in np.ndindex(outer)
    ]
