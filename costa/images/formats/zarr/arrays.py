"""The planes of one array of a Zarr store."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from costa.images.formats.extras import require

_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_store(path: Path) -> bool:
    return path.is_dir() and any((path / mark).is_file() for mark in _MARKS)


def open_array(path: Path, mode: str = "r") -> Any:
    return require("zarr").open_array(path, mode=mode)


@dataclass(frozen=True)
class ZarrPlanes:
    path: Path
    size: tuple[int, int]
    dtype: np.dtype
    outer: tuple[int, ...]  # the stack's axes that run over its planes
    order: tuple[int, ...]  # those of them that the array has, in the array's order

    def _region(self, planes: Sequence[int], rows: slice, columns: slice) -> tuple[slice, ...]:
        first, last = (np.unravel_index(plane, self.outer) for plane in (planes[0], planes[-1]))
        return *(slice(int(first[axis]), int(last[axis]) + 1) for axis in self.order), rows, columns

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        samples = open_array(self.path)[self._region(planes, rows, columns)]
        return samples.reshape(len(planes), *samples.shape[-2:]).astype(self.dtype.newbyteorder("="), copy=False)

    def write(self, planes: Sequence[int], rows: slice, columns: slice, samples: np.ndarray) -> None:
        """Two writers must not share a chunk."""
        region = self._region(planes, rows, columns)
        open_array(self.path, "r+")[region] = samples.reshape([part.stop - part.start for part in region])
