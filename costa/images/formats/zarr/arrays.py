"""The planes of one array of a Zarr store."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from costa.images.formats.extras import require
from costa.images.regions.lazy import region_in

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
    order: tuple[int, ...]  # for each axis of the array, which of (*outer, rows, columns) it is

    def _region(self, planes: Sequence[int], rows: slice, columns: slice) -> tuple[slice, ...]:
        region = *region_in(self.outer, planes), rows, columns
        return tuple(region[axis] for axis in self.order)

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        samples = open_array(self.path)[self._region(planes, rows, columns)].transpose(np.argsort(self.order))
        return np.ascontiguousarray(samples.reshape(len(planes), *samples.shape[-2:]), self.dtype.newbyteorder("="))

    def write(self, planes: Sequence[int], rows: slice, columns: slice, samples: np.ndarray) -> None:
        """Two writers must not share a chunk."""
        region, to_stack = self._region(planes, rows, columns), np.argsort(self.order)
        samples = samples.reshape([region[axis].stop - region[axis].start for axis in to_stack])
        open_array(self.path, "r+")[region] = samples.transpose(np.argsort(to_stack))
