"""The chunks that a Zarr array lacks. They may be lost, or a writer left them out for holding only the fill value."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from costa.images.formats.arrays import check_stored_size
from costa.images.no_data import is_never_measured
from costa.images.regions.lazy import count_planes

SAMPLED_CHUNKS = 16
_CHUNK_KEY = re.compile(r"(c\W)?\d+(\W\d+)*")


def find_gaps(array: Any, path: Path, outer: list[int]) -> tuple[list[float | None], tuple[str, ...]]:
    """For each plane along the `outer` axes, the value that marks a missing pixel; and a warning if chunks are absent.

    That is the fill value if it is never measured. Otherwise it marks only the planes that have no chunk at all.
    """
    files = (f"{folder}/{name}" for folder, _, names in os.walk(path, followlinks=True) for name in names)
    keys = sorted(filter(_CHUNK_KEY.fullmatch, (file.removeprefix(str(path))[1:] for file in files)))
    check_stored_size(math.prod(array.shape), ((path / key).stat().st_size for key in keys))
    cell = np.array(array.shards or array.chunks)
    total = math.prod(np.ceil(array.shape / cell).astype(int).tolist())
    shape = tuple(array.shape[axis] for axis in outer)
    if len(keys) >= total:
        return [None] * count_planes(shape), ()
    corners = [cell * list(map(int, re.findall(r"\d+", key))) for key in keys]
    sampled = corners[:: 1 + len(corners) // SAMPLED_CHUNKS]
    fill, absent = float(array.fill_value or 0), f"{total - len(keys):,} of its {total:,} chunks are absent"
    if math.isnan(fill) or is_never_measured(fill, (array[*map(slice, at, at + array.chunks)] for at in sampled)):
        return [fill] * count_planes(shape), (f"{absent}; they count as not measured",)
    stored = np.zeros(count_planes(shape), bool).reshape(shape)
    for corner in corners:
        stored[*map(slice, corner[outer], (corner + cell)[outer])] = True
    warning = (
        f"{absent}; within a plane that has others, they count as a measured {fill:g}, as its data hold such values"
    )
    return [None if present else fill for present in stored.flat], (warning,)
