"""Where the cells of a large result go, and how that becomes the output: an OME-Zarr, a .npy or a TIFF."""

import math
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from costa.errors import CostaError
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.formats.zarr.format import ZARR
from costa.images.formats.zarr.replacing import put_in_place
from costa.images.formats.zarr.writing import PLANE_CHUNK, VOLUME_CHUNK, NewStore
from costa.images.losses import losses
from costa.images.regions.lazy import WritableRegions, lazy_stack
from costa.images.regions.raw import RawPlanes, npy_to_fill
from costa.images.stack import Stack
from costa.images.writing import write_stack
from costa.restoration.files.steps import Runner, Step
from costa.restoration.method import Method


def _without_method(work: Callable[[], None], _: Method) -> None:
    work()


class Target:
    def __init__(self, output: Path, folder: Path, described: Stack, size: tuple[int, int]) -> None:
        """`described` has the result's type and metadata, in frames of any size."""
        self.output, self.form = output, BY_SUFFIX[suffix_of(output)]
        self.path = folder / ("result.zarr" if self.form is ZARR else "result.npy")
        self._raw = RawPlanes(self.path, 0, size, described.frames[0].samples.dtype)
        self._metadata, self._arrangement = [frame.metadata for frame in described.frames], described.arrangement
        self._store: NewStore | None = None

    @property
    def _stack(self) -> Stack:
        return lazy_stack(self._raw, self._metadata, self._arrangement)

    def begin(self, volumes: list[bool]) -> WritableRegions:
        """`volumes` says for each piece whether it is one: two must not share a chunk."""
        if self.form is ZARR:  # In either case, what an earlier run has written stays.
            depth, *sides = VOLUME_CHUNK if any(volumes) else PLANE_CHUNK
            self._store = NewStore.begin(self.path, self._stack, (depth if all(volumes) else 1, *sides))
            return self._store.finest
        shape, dtype = (*self._arrangement.shape, *self._raw.size), np.dtype(self._raw.dtype)
        needed, free = math.prod(shape) * dtype.itemsize, shutil.disk_usage(self.path.parent).free
        if not self.path.exists() and needed > free:
            raise CostaError(
                f"cannot write {self.output}: it takes {needed / 1e9:.1f} GB, and {free / 1e9:.1f} are free"
            )
        self._raw = npy_to_fill(self.path, shape, dtype)
        return self._raw

    def finish(self, provenance: str, run: Runner) -> list[str]:
        """Returns a line for each thing that was not kept."""
        suffix = suffix_of(self.output)
        if self._store:
            for level in self._store.reductions():
                for _, outcome in run(Step(n, partial(_without_method, work)) for n, work in enumerate(level)):
                    outcome()
            lines = self._store.seal(provenance)
            put_in_place(self.path, self.output)
        elif suffix == ".npy":
            lines = []
            self.path.replace(self.output)
        else:
            return write_stack(self._stack, self.output, provenance)
        return losses(self._stack, self.form, suffix) + lines
