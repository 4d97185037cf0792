"""k-space, its mask and its coils' maps, from whichever kind of file holds them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from costa.diagnosis.kspace_shifts import is_off_the_grid, put_right
from costa.errors import CostaError
from costa.images.formats.npy import peek
from costa.images.reading import naming_failures
from costa.images.streams import open_input
from costa.restoration.files.masks import read_mask
from costa.restoration.files.mri.bart import DIMS, MAPS, cartesian_scan, laid_out, read_cfl, scan_along
from costa.restoration.files.mri.scan import Scan, check_count, grid_of

SMALLEST_SIDE = 8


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
    with naming_failures(path):
        if _is_bart(path):
            given = read_cfl(path).squeeze()
        else:
            given = _read_npy(path).squeeze() if peek(path) else np.squeeze(read_mask(path))
    shape = scan.kspace.shape
    if given.ndim == 3 and len(given) == 2 and shape[-3] == 1:  # one for each of the real and imaginary parts
        given = given[0]
    if given.ndim == 3 and scan.is_3d:
        raise CostaError(f"the mask {path} is {given.shape}, but all slices of a 3-D scan share one of {shape[-2:]}")
    if given.ndim == 3 and len(shape) == 4:
        given = given[:, None]
    if not _broadcasts(given.shape, shape):
        raise CostaError(f"the mask {path} is {given.shape}, but the k-space is {shape[shape[0] == 1 :]}")
    return given != 0


def _read_trajectory(path: Path) -> np.ndarray:
    """(3, samples, shots, …), with all of BART's dimensions."""
    with naming_failures(path):
        points = (_finite(read_cfl(path)) if _is_bart(path) else _read_npy(path)).real.astype(np.float32)
        if points.ndim < 3 or len(points) not in (2, 3):
            raise CostaError(f"a trajectory must be (3, samples, shots), as BART has it, not {points.squeeze().shape}")
        if points[2:].any():
            raise CostaError("the trajectory is 3-D, and only those in a plane of its first two axes are restored")
        if (widest := np.abs(points).max()) < SMALLEST_SIDE / 2:
            raise CostaError(f"it reaches {widest:.2g}, where a trajectory for N pixels must reach about N / 2")
    return points.reshape(points.shape + (1,) * (DIMS - points.ndim))


def _read_bart(path: Path, mask: Path | None, trajectory: np.ndarray | None) -> Scan:
    """A mask of BART's is broadcast as BART does it, before a 3-D scan is parted into slices."""
    array = read_cfl(path)
    if mask is not None:
        with naming_failures(mask):
            given = read_cfl(mask)
        if not _broadcasts(given.shape, array.shape):
            raise CostaError(f"the mask {mask} is {given.shape[:4]}, but the k-space is {array.shape[:4]}")
        array = array * (given != 0)
    return cartesian_scan(array) if trajectory is None else scan_along(array, trajectory)


def _read_array(path: Path, trajectory: np.ndarray | None) -> Scan:
    if trajectory is None:
        return Scan(array := _coils_of(_read_npy(path)), "Z" * (array.ndim - 3))
    array, points = _read_npy(path), trajectory[:2].reshape(2, trajectory.shape[1], -1).T
    array = array.reshape(1, *array.shape) if array.ndim == 2 else array
    if array.dtype.kind != "c" or array.ndim > 4 or array.shape[-2:] != points.shape[:2]:
        shots, samples, _ = points.shape
        raise CostaError(f"its trajectory needs complex ([slices,] [coils,] {shots}, {samples}), not {array.shape}")
    points = np.broadcast_to(points, (*array.shape[:-3], *points.shape))
    return Scan(array, "Z" * (array.ndim - 3), trajectory=points, grid=grid_of(points))


def read_scan(path: Path, mask: Path | None = None, traj: Path | None = None) -> Scan:
    """Only .npy has no convention for its shifts, so only there are they put right."""
    trajectory = None if traj is None else _read_trajectory(traj)
    both_bart = mask is not None and _is_bart(mask) and _is_bart(path)
    with naming_failures(path):
        with open_input(path) as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        if is_hdf5 and traj is not None:
            raise CostaError("--traj goes with a .cfl or a .npy: an ISMRMRD file holds its own trajectory")
        if is_hdf5:
            from costa.restoration.files.mri.hdf5 import read_hdf5  # h5py is slow to import

            scan = read_hdf5(path)
        elif _is_bart(path):
            scan = _read_bart(path, mask if both_bart else None, trajectory)
        else:
            scan = _read_array(path, trajectory)
        _finite(scan.kspace)
        if min(scan.matrix) < SMALLEST_SIDE:
            raise CostaError(f"its matrix is {scan.matrix}, and the least side is {SMALLEST_SIDE}")
        if scan.trajectory is not None:  # A few samples far out must not ask for images of any size.
            check_count((*scan.kspace.shape[:-2], *scan.matrix), scan.kspace.nbytes)
    if mask is not None and not both_bart:
        scan = replace(scan, kspace=scan.kspace * _read_mask(mask, scan))
    if not scan.kspace.any():
        raise CostaError(f"{path} holds no measured sample")
    if is_hdf5 or scan.trajectory is not None:
        return scan
    if is_off_the_grid(scan.kspace):
        raise CostaError(f"{path} is not Cartesian, as each line crosses the centre: give its trajectory with --traj")
    if _is_bart(path):
        return scan
    shifted = put_right(scan.kspace, scan.kspace != 0)
    return replace(scan, kspace=shifted.samples, notes=tuple(shifted.notes), warnings=tuple(shifted.warnings))


def with_maps(scan: Scan, path: Path) -> Scan:
    """All of BART's sets are kept, for an object that folds over. Off the grid, the maps say what the matrix is."""
    with naming_failures(path):
        if _is_bart(path):
            given = _finite(read_cfl(path))
            sets = np.split(given, given.shape[MAPS], MAPS)
            sets = [laid_out(each, scan.bart_dims) if scan.bart_dims else _coils_of(each.squeeze()) for each in sets]
        else:
            sets = [_coils_of(_read_npy(path) + 0j)]
    scan = scan if scan.trajectory is None else replace(scan, grid=sets[0].shape[-2:])
    shape = (*scan.kspace.shape[:-2], *scan.matrix)
    if sets[0].shape[-3:] != shape[-3:] or not _broadcasts(sets[0].shape, shape):
        raise CostaError(f"the maps {path} are {sets[0].shape}, but the scan is {shape}, with the coils before H, W")
    if not sets[0].any():
        raise CostaError(f"the maps {path} are all zero")
    maps = np.concatenate([each for each in sets if each.any()], axis=-2)
    return replace(scan, maps=np.broadcast_to(maps, (*shape[:-2], *maps.shape[-2:])))


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) <= len(shape) and all(n in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False))
