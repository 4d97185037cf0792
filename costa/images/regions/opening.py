"""Which files can be read by region: OME-Zarr, and grey TIFF and .npy."""

from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from costa.images.formats.arrays import guess_layout
from costa.images.formats.npy import NPY, peek
from costa.images.formats.table import recognized
from costa.images.formats.tiff.format import TIFF
from costa.images.formats.zarr.format import ZARR
from costa.images.formats.zarr.reading import lazy_store
from costa.images.metadata import Metadata
from costa.images.regions.lazy import LazyStack, count_planes, lazy_stack
from costa.images.regions.raw import RawPlanes
from costa.images.regions.tiff import lazy_tiff
from costa.images.stack import Arrangement
from costa.images.streams import Input


def _lazy_npy(path: Path) -> LazyStack | None:
    if (header := peek(path)) is None or header[1].kind not in "uif" or len(shape := header[0]) < 2:
        return None
    planes = guess_layout(shape) == "HW"
    if not planes and (len(shape) != 3 or min(shape) <= 4):
        return None
    mapped = npy.open_memmap(path, "r")
    if np.isfortran(mapped):
        return None
    regions, outer = RawPlanes(path, mapped.offset, (shape[-2], shape[-1]), header[1]), shape[:-2]
    stack = lazy_stack(regions, [Metadata(channels="L")] * count_planes(outer), Arrangement(shape=outer))
    return LazyStack(regions, stack, may_be_picture=not planes)


def open_lazily(path: Path) -> LazyStack | None:
    """None for any other file, and for a damaged one."""
    try:
        with Input(path.absolute()) as given:
            if (form := recognized(given)) is ZARR:
                return lazy_store(given.path)
            return lazy_tiff(given) if form is TIFF else _lazy_npy(given.path) if form is NPY else None
    except Exception:  # The reader that comes next names the cause.
        return None
