"""Planes that lie end to end in a file, as in .npy and in an uncompressed TIFF."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib import format as npy


@dataclass(frozen=True)
class RawPlanes:
    path: Path
    offset: int
    size: tuple[int, int]
    dtype: np.dtype

    def start_of(self, plane: int, row: int = 0, column: int = 0) -> int:
        return self.offset + ((plane * self.size[0] + row) * self.size[1] + column) * self.dtype.itemsize

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """Each plane is mapped only while it is copied, since pages that stay mapped count as memory."""
        shape = rows.stop - rows.start, self.size[1]
        samples = np.empty((len(planes), shape[0], columns.stop - columns.start), self.dtype.newbyteorder("="))
        with self.path.open("rb") as file:
            for target, plane in zip(samples, planes, strict=True):
                target[...] = np.memmap(file, self.dtype, "r", self.start_of(plane, rows.start), shape)[:, columns]
        return samples

    def write(self, planes: Sequence[int], rows: slice, columns: slice, samples: np.ndarray) -> None:
        """Row by row. A map would write whole pages back, over what another machine has put beside this region."""
        with self.path.open("r+b") as file:
            for plane, image in zip(planes, np.ascontiguousarray(samples, self.dtype), strict=True):
                for row, values in enumerate([image] if image.shape[1] == self.size[1] else image, rows.start):
                    file.seek(self.start_of(plane, row, columns.start))
                    file.write(values.data)
            file.flush()
            os.fsync(file.fileno())


def npy_to_fill(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> RawPlanes:
    """A file that is there already keeps its samples."""
    path.touch()
    with path.open("r+b") as file:
        npy.write_array_header_1_0(file, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
        offset = file.tell()
        file.truncate(offset + math.prod(shape) * dtype.itemsize)
    return RawPlanes(path, offset, (shape[-2], shape[-1]), dtype)
