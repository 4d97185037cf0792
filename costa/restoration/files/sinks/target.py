"""Where the cells of a result on disk go, and how that becomes the output: an OME-Zarr, a .npy or a TIFF."""

import math
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from costa.atomic import move_over
from costa.errors import CostaError
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.formats.zarr.format import ZARR
from costa.images.formats.zarr.replacing import put_in_place
from costa.images.formats.zarr.writing import PLANE_CHUNK, VOLUME_CHUNK, NewStore
from costa.images.losses import losses
from costa.images.metadata import Metadata
from costa.images.regions.lazy import WritableRegions, lazy_stack
from costa.images.regions.raw import RawPlanes, npy_to_fill
from costa.images.stack import Arrangement, Frame, Stack, placeholder
from costa.images.writing import write_stack
from costa.restoration.method import Method
from costa.restoration.steps import Step


def _without_method(work: Callable[[], None], _: Method) -> None:
    work()


class Target:
    def __init__(
        self,
        output: Path,
        size: tuple[int, int],
        dtype: np.dtype,
        metadata: Sequence[Metadata],
        arrangement: Arrangement,
    ) -> None:
        """For grey planes of one size and type, each with its metadata."""
        self.output, self.form = output, BY_SUFFIX[suffix_of(output)]
        self.size, self.dtype, self.metadata, self.arrangement = size, dtype, metadata, arrangement
        self._store: NewStore | None = None

    def begin(self, folder: Path, volumes: list[bool]) -> WritableRegions:
        """What an earlier run has written stays. `volumes` says which parts are: two must not share a chunk."""
        self.path = folder / ("result.zarr" if self.form is ZARR else "result.npy")
        if self.form is not ZARR:
            planes = self._array()
            self.stack = lazy_stack(planes, self.metadata, self.arrangement)
            return planes
        samples = placeholder(self.size, self.dtype)
        self.stack = Stack([Frame(samples, each) for each in self.metadata], self.arrangement)
        depth, *sides = VOLUME_CHUNK if any(volumes) else PLANE_CHUNK
        self._store = NewStore.begin(self.path, self.stack, (depth if all(volumes) else 1, *sides))
        return self._store.finest

    def _array(self) -> RawPlanes:
        shape = (*self.arrangement.shape, *self.size)
        needed, free = math.prod(shape) * self.dtype.itemsize, shutil.disk_usage(self.path.parent).free
        if not self.path.exists() and needed > free:
            raise CostaError(
                f"cannot write {self.output}: it takes {needed / 1e9:.1f} GB, and {free / 1e9:.1f} are free"
            )
        return npy_to_fill(self.path, shape, self.dtype)

    def finish(self, provenance: str, method: Method) -> list[str]:
        """Returns a line for each thing that was not kept."""
        suffix = suffix_of(self.output)
        if self._store:
            for level in self._store.reductions():
                for _, outcome in method.run(Step(n, partial(_without_method, work)) for n, work in enumerate(level)):
                    outcome()
            self._store.seal(provenance)
            put_in_place(self.path, self.output)
        elif suffix == ".npy":
            move_over(self.path, self.output)
        else:
            return write_stack(self.stack, self.output, provenance)
        return losses(self.stack, self.form, suffix)
