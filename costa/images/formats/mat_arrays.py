"""The numeric arrays of a MATLAB file, named as MATLAB would: `k`, `kernels{2}`, `data.psf`.

pymatreader would turn a column into a row, and gives the variables of a v7.3 file in an order that changes by the run.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

Named = Iterator[tuple[str, Any]]


def read_mat_arrays(path: Path) -> dict[str, Any]:
    """Dense or SciPy sparse arrays, in the file's order, with cells and structs unpacked."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            names = (name for name in file if not name.startswith("#"))
            return dict(item for name in names for item in _unpack_v73(name, file[name]))
    with path.open("rb") as stream:
        variables = scipy.io.loadmat(stream)
    names = (name for name in variables if not name.startswith("__"))
    return dict(item for name in names for item in _unpack_v5(name, variables[name]))


def _unpack_v5(name: str, value: Any) -> Named:
    if value.dtype.names:
        for index, record in enumerate(value.ravel(order="F"), 1):
            owner = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _unpack_v5(f"{owner}.{field}", np.asarray(record[field]))
    elif value.dtype == object:
        for index, cell in enumerate(value.ravel(order="F"), 1):
            if hasattr(cell, "dtype"):
                yield from _unpack_v5(f"{name}{{{index}}}" if value.ndim else name, cell)
    elif value.dtype.kind in "biufc" and 0 not in value.shape:
        yield name, value


def _unpack_v73(name: str, node: Any) -> Named:
    if "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()]
        # A sparse matrix of zeros stores neither values nor rows.
        values, rows = (node[key][()] if key in node else np.zeros(0, int) for key in ("data", "ir"))
        shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
        yield name, scipy.sparse.csc_array((_numbers(values), rows, starts), shape=shape)
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _unpack_v73(f"{name}.{field}", node[field])
    elif h5py.check_ref_dtype(node.dtype):
        for index, reference in enumerate(node[()].ravel(), 1):
            yield from _unpack_v73(f"{name}{{{index}}}", node.file[reference])
    elif _is_numeric(node):
        # MATLAB is column-major, so HDF5 shows its axes reversed.
        yield name, _numbers(np.asarray(node[()])).T


def _is_numeric(node: h5py.Dataset) -> bool:
    # Text, objects and the shapes of empty arrays are all stored as integers.
    marked = any(key in node.attrs for key in ("MATLAB_empty", "MATLAB_object_decode"))
    return not marked and node.attrs.get("MATLAB_class") not in (b"char", "char")


def _numbers(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
