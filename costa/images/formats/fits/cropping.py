"""The HDUs of a region: the images, and all that lie on their grid."""

from collections.abc import Collection
from typing import Any

from costa.errors import CostaError
from costa.images.formats.extras import require
from costa.images.formats.fits.companions import companions
from costa.images.formats.fits.enlarging import SECTIONS, move_cards


def cropped_hdus(
    hdus: Any, indices: Collection[int], region: tuple[range | None, range, range]
) -> tuple[list[Any], tuple[str, ...]]:
    """And what cannot follow. Depth is the innermost axis of planes."""
    fits, (depth, rows, columns) = require("fits"), region
    if depth and len(indices) > 1:
        raise CostaError("--crop names planes, but these lie in several HDUs: give Y0:Y1,X0:X1")
    chosen = {*indices, *(other for index in indices for other in companions(hdus, index))}
    new, stale = list(hdus), []
    for index in chosen if hdus[0].shape else {0, *chosen}:  # The cards of an empty first HDU stand for the images'.
        header, data = hdus[index].header.copy(), hdus[index].data
        ranges = {1: columns, 2: rows}  # by the numbers of FITS
        if depth and (
            axes := [axis for axis, length in enumerate(hdus[index].shape[::-1], 1) if axis > 2 and length > 1]
        ):
            ranges[axes[0]] = depth
        for axis, kept in ranges.items() if data is not None else ():
            data = data.take(kept, -axis)
        header.setdefault("LTV1", 0.0)  # so that DS9 and IRAF show the input's pixels, even with no WCS
        for key in SECTIONS:
            header.remove(key, ignore_missing=True)
        is_whole = move_cards(header, dict.fromkeys(ranges, 1), {axis: -kept.start for axis, kept in ranges.items()})
        stale += ["true tables of distortion: they are still in pixels of the input"] * (not is_whole)
        new[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(data, header)
    return new, tuple(dict.fromkeys(stale))
