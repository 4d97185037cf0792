"""k-space, its mask and its coils' maps, from whichever kind of file holds them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from costa.diagnosis.kspace_shifts import put_right
from costa.errors import CostaError, first_line
from costa.images.formats.npy import peek
from costa.images.streams import open_input
from costa.restoration.files.masks import read_mask
from costa.restoration.files.mri.bart import MAPS, laid_out, read_bart, read_cfl
from costa.restoration.files.mri.scan import Scan, check_count

SMALLEST_SIDE = 8


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, KeyError, IndexError, SyntaxError) as error:  # XML's errors are the last
        raise CostaError(f"cannot read {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error


def _is_bart(path: Path) -> bool:
    return path.suffix.lower() in (".cfl", ".hdr")


def _finite(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise CostaError("it must hold finite numbers")
    return array


def _read_npy(path: Path) -> np.ndarray:
    with open_input(path) as file:
        if (header := peek(path)) is None:
            raise CostaError("it is not a .npy array, a BART .cfl, or an .h5 of fastMRI or ISMRMRD")
        check_count(header[0])
        return _finite(np.lib.format.read_array(file, allow_pickle=False))


def _coils_of(array: np.ndarray) -> np.ndarray:
    """Complex ([slices,] coils, H, W). Of three axes, the shorter of the outer two runs over the coils."""
    stored, squeezed = f"{array.dtype} {array.shape}", array.squeeze()
    if array.dtype.kind == "f" and squeezed.ndim > 2 and 2 in (squeezed.shape[0], squeezed.shape[-1]):
        real, imaginary = np.moveaxis(squeezed, -1, 0) if squeezed.shape[-1] == 2 else squeezed
        array = squeezed = real + 1j * imaginary
    if not (array.ndim == 4 and len(array) > 1 and min(array.shape[2:]) > 1):
        array = squeezed[None] if squeezed.ndim == 2 else squeezed
    if array.ndim == 3 and array.shape[2] < array.shape[0]:
        array = np.moveaxis(array, 2, 0)
    if array.dtype.kind != "c" or array.ndim not in (3, 4):
        raise CostaError(
            f"it must be complex (H, W), (coils, H, W) or (slices, coils, H, W), or pairs of reals, not {stored}"
        )
    return array


def _read_mask(path: Path, scan: Scan) -> np.ndarray:
    with _naming(path):
        if _is_bart(path):
            given = read_cfl(path)
            given = laid_out(given, scan.bart_dims) if scan.bart_dims else given.squeeze()
        else:
            given = _read_npy(path).squeeze() if peek(path) else np.squeeze(read_mask(path))
    shape = scan.kspace.shape
    if given.ndim == 3 and len(given) == 2 and shape[-3] == 1:  # one for each of the real and imaginary parts
        given = given[0]
    if given.ndim == 3 and len(shape) == 4:
        given = given[:, None]
    if not _broadcasts(given.shape, shape):
        raise CostaError(f"the mask {path} is {given.shape}, but the k-space is {shape[shape[0] == 1 :]}")
    return given != 0


def read_scan(path: Path, mask: Path | None = None) -> Scan:
    """Only .npy has no convention for its shifts, so only there are they put right."""
    with _naming(path):
        with open_input(path) as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        if is_hdf5:
            from costa.restoration.files.mri.hdf5 import read_hdf5  # h5py is slow to import

            scan = read_hdf5(path)
        elif _is_bart(path):
            scan = read_bart(path)
        else:
            scan = Scan(array := _coils_of(_read_npy(path)), "Z" * (array.ndim - 3))
        if min(_finite(scan.kspace).shape[-2:]) < SMALLEST_SIDE:
            raise CostaError(f"its k-space is {scan.kspace.shape[-2:]}, and the least side is {SMALLEST_SIDE}")
    if mask is not None:
        scan = replace(scan, kspace=scan.kspace * _read_mask(mask, scan))
    if not scan.kspace.any():
        raise CostaError(f"{path} holds no measured sample")
    if is_hdf5 or _is_bart(path):
        return scan
    shifted = put_right(scan.kspace, scan.kspace != 0)
    return replace(scan, kspace=shifted.samples, notes=tuple(shifted.notes), warnings=tuple(shifted.warnings))


def read_maps(path: Path, scan: Scan) -> tuple[np.ndarray, list[str]]:
    """Shaped like the scan's k-space; and a line if more sets of maps were left out."""
    notes = []
    with _naming(path):
        if _is_bart(path):
            maps = _finite(read_cfl(path))
            if maps.shape[MAPS] > 1:
                notes.append(f"only the first of the {maps.shape[MAPS]} sets of maps in {path} is used")
                maps = maps.take([0], MAPS)
            maps = laid_out(maps, scan.bart_dims) if scan.bart_dims else _coils_of(maps.squeeze())
        else:
            maps = _coils_of(_read_npy(path) + 0j)
    shape = scan.kspace.shape
    if maps.shape[-3:] != shape[-3:] or not _broadcasts(maps.shape, shape):
        raise CostaError(f"the maps {path} are {maps.shape}, but the k-space is {shape}, with the coils before H, W")
    if not maps.any():
        raise CostaError(f"the maps {path} are all zero")
    return np.broadcast_to(maps, shape), notes


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) <= len(shape) and all(n in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False))
