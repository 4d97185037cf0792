"""BART's arrays: complex64 in column-major order in NAME.cfl, and their dimensions in NAME.hdr."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from costa.atomic import atomic_path, write_text
from costa.errors import CostaError
from costa.images.streams import open_input
from costa.restoration.files.mri.scan import Scan, check_count, grid_of, inverse_along, slicing_axis

DIMS, COILS, MAPS, TIME, SLICES = 16, 3, 4, 10, 13


def pair_of(path: Path) -> tuple[Path, Path]:
    """The header and the samples, from the name of either. The other's suffix has the same case."""
    header, body = (".HDR", ".CFL") if path.suffix.isupper() else (".hdr", ".cfl")
    return path.with_suffix(header), path.with_suffix(body)


def read_cfl(path: Path) -> np.ndarray:
    """With all 16 dimensions."""
    header, body = pair_of(path)
    if not header.exists():
        raise CostaError(f"its dimensions belong in {header}, which does not exist")
    with open_input(header) as file:
        found = re.search(rb"# Dimensions\s*\n((?: *[1-9]\d*){1,16})\s*(?:\n|\Z)", file.read(4096))
    if not found:
        raise CostaError(f"{header} does not give the dimensions of a BART array")
    check_count(shape := tuple(map(int, found[1].split())))
    with open_input(body) as file:
        if (size := body.stat().st_size) != 8 * math.prod(shape):
            raise CostaError(f"it has {size:,} bytes, where {header.name} promises {8 * math.prod(shape):,}")
        return np.fromfile(file, "<c8").reshape(shape + (1,) * (DIMS - len(shape)), order="F")


def laid_out(array: np.ndarray, dims: tuple[int, ...]) -> np.ndarray:
    """With the axes of a scan that has these `bart_dims`. Any other dimension must have a length of 1."""
    kept = (*dims[:-2], COILS, *dims[-2:])
    if others := [dim for dim in range(DIMS) if dim not in kept and array.shape[dim] > 1]:
        raise CostaError(f"it varies along BART's dimension {others[0]}, and the k-space does not")
    return np.moveaxis(array, kept, range(len(kept))).reshape([array.shape[dim] for dim in kept])


def _scan_of(array: np.ndarray, space: list[int], depth: list[int]) -> Scan:
    outer = [dim for dim in range(DIMS - 1, COILS, -1) if array.shape[dim] > 1]
    outer = sorted(outer, key=lambda dim: dim == SLICES) + depth
    axes = "".join("Z" if dim == outer[-1] and dim in (SLICES, *depth) else "T" for dim in outer)
    frames = next((outer.index(dim) for dim in (TIME, TIME + 1) if dim in outer), None)
    return Scan(laid_out(array, dims := (*outer, *space)), axes, frames, is_3d=bool(depth), bart_dims=dims)


def cartesian_scan(array: np.ndarray) -> Scan:
    space, depth = [dim for dim in range(COILS) if array.shape[dim] > 1], list[int]()
    if len(space) == 3:
        space.remove(axis := slicing_axis(array, (0, 2, 1)))
        array, depth = inverse_along(array, axis), [axis]
    if len(space) < 2:
        raise CostaError(f"its first three dimensions are {array.shape[:3]}, and two of them must hold an image")
    return _scan_of(array, space, depth)


def scan_along(array: np.ndarray, trajectory: np.ndarray) -> Scan:
    """From (1, samples, shots, coils, …) and (3, samples, shots, 1, …). The image lies along dimensions 0 and 1."""
    expected = (1, *trajectory.shape[1:3])
    if array.shape[:3] != expected:
        raise CostaError(f"its first dimensions are {array.shape[:3]}, and its trajectory needs {expected}")
    scan = _scan_of(array, [2, 1], [])
    assert scan.bart_dims is not None
    points = np.stack([laid_out(along[None], scan.bart_dims)[..., 0, :, :] for along in trajectory[:2]], axis=-1)
    points = np.broadcast_to(points, (*scan.kspace.shape[:-3], *points.shape[-3:]))
    return replace(scan, trajectory=points, grid=grid_of(points), bart_dims=(*scan.bart_dims[:-2], 0, 1))


def write_bart(images: np.ndarray, scan: Scan, path: Path) -> None:
    """(*shape, H, W), or like the scan's k-space, along the dimensions that the scan came with."""
    dims = scan.bart_dims
    if dims is None:
        others = iter((TIME, TIME + 1, *range(MAPS + 1, TIME)))
        dims = (*(SLICES if letter == "Z" else next(others) for letter in scan.axes), 0, 1)
    if images.ndim > len(dims):
        dims = (*dims[:-2], COILS, *(dims[-2:] if scan.trajectory is None else (2, 1)))
    array = np.moveaxis(images.reshape(images.shape + (1,) * (DIMS - images.ndim)), range(len(dims)), dims)
    with atomic_path(path) as partial:  # The samples come last, so that their file means a whole result.
        partial.write_bytes(array.astype("<c8").tobytes(order="F"))
        write_text(pair_of(path)[0], f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
