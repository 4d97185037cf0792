"""The chunks that a Zarr array lacks. They may be lost, or a writer left them out for holding only the fill value."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from costa.images.formats.arrays import check_stored_size
from costa.images.no_data import is_never_measured

SAMPLED_CHUNKS = 16
_CHUNK_KEY = re.compile(r"(c\W)?\d+(\W\d+)*")


@dataclass(frozen=True)
class Gaps:
    fill: float
    unmeasured: bool  # whether the fill value means "not measured" wherever it stands
    warning: str


def find_gaps(array: Any, path: Path) -> Gaps | None:
    """None if every chunk is there. Raises if there are far too few for the shape."""
    files = (f"{folder}/{name}" for folder, _, names in os.walk(path, followlinks=True) for name in names)
    keys = sorted(filter(_CHUNK_KEY.fullmatch, (file.removeprefix(str(path))[1:] for file in files)))
    check_stored_size(math.prod(array.shape), ((path / key).stat().st_size for key in keys))
    cell = np.array(array.shards or array.chunks)
    total = math.prod(np.ceil(array.shape / cell).astype(int).tolist())
    if len(keys) >= total:
        return None
    corners = (cell * list(map(int, re.findall(r"\d+", key))) for key in keys[:: 1 + len(keys) // SAMPLED_CHUNKS])
    chunks = (array[tuple(map(slice, corner, corner + array.chunks))] for corner in corners)
    fill = float(array.fill_value or 0)
    unmeasured = math.isnan(fill) or is_never_measured(fill, chunks)
    meaning = "they count as not measured" if unmeasured else f"they count as {fill:g}, which its other chunks hold too"
    return Gaps(fill, unmeasured, f"{total - len(keys):,} of its {total:,} chunks are absent; {meaning}")
