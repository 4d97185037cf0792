"""An array that stands in for a file. It may be one that loads only what it is sliced to, as those of Dask do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from costa.images.acquisition import Acquisition
from costa.images.metadata import Metadata, usual_channels
from costa.images.regions.lazy import LazyStack, lazy_stack, region_in
from costa.images.stack import Arrangement, Frame, Stack


@dataclass(frozen=True, eq=False)
class Held:
    array: Any  # (…, H, W), or (…, H, W, C) in colour
    is_colour: bool = False
    axes: str = ""  # as in an Arrangement
    acquisition: Acquisition = Acquisition()

    @property
    def size(self) -> tuple[int, int]:
        return self.array.shape[-2 - self.is_colour :][:2]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def _arrangement(self) -> Arrangement:
        return Arrangement(shape=self.array.shape[: -2 - self.is_colour], axes=self.axes)

    def _metadata(self, channels: int) -> Metadata:
        return Metadata(channels=usual_channels(channels), acquisition=self.acquisition)

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        samples = np.asarray(self.array[*region_in(self._arrangement.shape, planes), rows, columns])
        return samples.reshape(len(planes), *samples.shape[-2:])

    def lazily(self) -> LazyStack | None:
        metadata = [self._metadata(1)] * math.prod(self._arrangement.shape)
        return None if self.is_colour else LazyStack(self, lazy_stack(self, metadata, self._arrangement))

    def whole(self) -> Stack:
        """A copy, since a result may take its input's place."""
        images = np.array(self.array).reshape(math.prod(self._arrangement.shape), *self.size, -1)
        return Stack([Frame(image, self._metadata(images.shape[-1])) for image in images], self._arrangement)
