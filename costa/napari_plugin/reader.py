"""The files that costa reads, as napari's layers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import dask.array as da
import numpy as np

from costa.images.acquisition import Acquisition
from costa.images.formats.table import listed_as
from costa.images.formats.zarr.arrays import ZarrPlanes
from costa.images.metadata import Kept, Metadata
from costa.images.reading import read_stack
from costa.images.regions.lazy import LazyStack
from costa.images.regions.opening import open_lazily
from costa.images.stack import Stack

# A file with more samples is read plane by plane, as they are looked at.
LARGE = 2**28
LayerData = tuple[Any, dict[str, Any], str]


@dataclass(frozen=True, eq=False)
class Origin:
    """What a layer's file says of it. The reader leaves it in the layer's metadata, as "costa"."""

    path: Path | None = None
    axes: str = ""  # as in an Arrangement
    metadata: Metadata = Metadata()
    data: Any = None  # the read-only array that is all of the file, if there is one

    @property
    def acquisition(self) -> Acquisition:
        return self.metadata.acquisition


def is_colour(metadata: Metadata) -> bool:
    return metadata.channels in ("RGB", "RGBA")


def as_shown(array: np.ndarray, metadata: Metadata) -> np.ndarray:
    """From `Stack.array`. Colours come last, and any other channels before the rows."""
    if len(metadata.channels) < 2:
        return array
    return np.moveaxis(array, -3 if metadata.layout == "CHW" else -1, -1 if is_colour(metadata) else -3)


def lazy_levels(lazy: LazyStack) -> list[Any]:
    """Dask arrays: the levels of a pyramid, or else the only one."""
    regions, outer = lazy.regions, lazy.stack.arrangement.shape
    if header := lazy.stack.arrangement.headers.get(Kept.ZARR):
        names = [level["path"] for level in header.ome["multiscales"][0]["datasets"]]
        image = cast(ZarrPlanes, regions).path.parents[len(Path(names[0]).parts) - 1]
        return [da.from_zarr(image / name).transpose(np.argsort(header.order).tolist()) for name in names]

    def plane(block_id: tuple[int, ...]) -> np.ndarray:
        return regions.read(block_id[:1], *(slice(0, length) for length in regions.size))

    chunks, dtype = ((1,) * math.prod(outer), *([length] for length in regions.size)), regions.dtype.newbyteorder("=")
    planes = da.map_blocks(plane, chunks=chunks, dtype=dtype, meta=np.empty((0, 0, 0), dtype))
    return [planes.reshape(*outer, *regions.size)]


def _layer(levels: list[Any], stack: Stack, path: Path, name: str, is_whole: bool) -> LayerData:
    metadata, arrangement = stack.frames[0].metadata, stack.arrangement
    has_channels = len(metadata.channels) > 1 and not is_colour(metadata)
    axes = (arrangement.axes or "Q" * len(arrangement.shape)) + "C" * has_channels
    letters = arrangement.named("Z") + "C" * has_channels + "YX"
    sizes = [dict(zip("ZYX", stack.acquisition.spacing, strict=True)).get(letter) for letter in letters]
    settings = {
        "name": name,
        "rgb": is_colour(metadata),
        "multiscale": len(levels) > 1,
        "scale": [size or 1 for size in sizes],
        "units": ["µm" if size else "pixel" for size in sizes],
        "metadata": {"costa": Origin(path, axes, metadata, levels[0] if is_whole else None)},
    }
    return levels if len(levels) > 1 else levels[0], settings, "image"


def read_layers(name: str) -> list[LayerData]:
    """One for each series, or for each image if they differ in size."""
    path = Path(name).absolute()
    lazy = open_lazily(path)
    if lazy and (path.is_dir() or len(lazy.stack.frames) * math.prod(lazy.regions.size) > LARGE):
        return [_layer(lazy_levels(lazy), lazy.stack, path, path.name, is_whole=True)]
    stacks, layers = [], []
    for series in read_stack(path).series:
        stacks += [series] if series.uniform else [Stack([frame]) for frame in series.frames]
    for stack in stacks:
        data = as_shown(stack.array(), stack.frames[0].metadata)
        data.flags.writeable = False
        layers.append(_layer([data], stack, path, path.name, is_whole=len(stacks) == 1))
    return layers


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    return read_layers if isinstance(path, str) and listed_as(Path(path)) else None
