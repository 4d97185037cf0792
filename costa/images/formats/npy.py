"""NumPy .npy files."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from costa.errors import CostaError
from costa.images.formats.arrays import array_sources, guess_layout
from costa.images.formats.format import Contents, Format
from costa.images.metadata import usual_channels
from costa.images.stack import Arrangement, Stack
from costa.images.streams import Input, Output, open_input

_ALPHA = "its last channel is read as alpha, and is not restored; for planes, give the array a leading axis of 1"


def _open(given: Input) -> Contents:
    file = given.file
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise CostaError("it holds pickled Python objects, not numbers")
    if len(shape) < 2:
        raise CostaError(f"its shape is {shape}, and an image has at least two axes")

    def load() -> np.ndarray:
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)

    layout = guess_layout(shape)
    sources, outer = array_sources(shape, load, layout), shape[: -len(layout)]
    count = len(sources[0].channels)
    if count == 3 or (count <= 4 and not outer):
        sources = [replace(source, channels=usual_channels(count)) for source in sources]
    return Contents(sources, Arrangement(shape=outer, notes=(_ALPHA,) if sources[0].alpha else ()))


def peek(path: Path) -> tuple[tuple[int, ...], np.dtype] | None:
    """The shape and type of a .npy file, and None for anything else."""
    try:
        with open_input(path) as file:
            return _header(file)
    except Exception:  # The reader that comes next names the cause.
        return None


def _header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape, dtype


def _write(output: Output, stack: Stack) -> list[str]:
    np.save(output.file, np.ascontiguousarray(stack.array()), allow_pickle=False)
    return []


NPY = Format(name="NumPy", suffixes=(".npy",), magic=rb"\x93NUMPY", open=_open, write=_write, dtypes=None, stacks=True)
