"""Blur kernels from files: images, stacks, FITS HDUs, .npy, MATLAB and text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from costa.errors import CostaError
from costa.images.folders import IMAGE_SUFFIXES
from costa.images.formats.kernel_stacks import (
    StoredKernel,
    grid_of,
    kernels_in_array,
    kernels_in_fits,
    kernels_in_stack,
)
from costa.images.formats.table import candidates
from costa.images.formats.text_matrix import parse_matrix
from costa.images.metadata import Kept
from costa.images.reading import naming_failures, read_samples, read_stack
from costa.images.streams import Input

# Enough for 512×512 taps as numpy.savetxt writes them.
MAX_TEXT_BYTES = 8_000_000
_MOST_LISTED = 20


def read_kernel(spec: str | Path) -> NDArray[np.float32]:
    """The (h, w) kernel in `FILE`, `FILE:N` (from 1) or `FILE:variable`, divided by its sum.

    It is never flipped, padded or re-centred.
    """
    first, *others = read_stored_kernels(spec, as_shown=True)
    with naming(spec):
        if others or first.taps.ndim > 2:
            raise CostaError("it has several planes, and this needs a 2-D array")
        return normalised(first.taps)


def read_stored_kernels(spec: str | Path, as_shown: bool = False) -> list[StoredKernel]:
    """With their values as they are stored: one, or one for each channel."""
    path, selector = _split(str(spec))
    if (arrays := _read_arrays(path)) is not None:
        with naming(spec):
            array = _select(arrays, path, selector)
            is_matlab_volume = np.ndim(array) == 3 and "" not in arrays  # Its planes come last.
            return kernels_in_array(np.moveaxis(array, 2, 0) if is_matlab_volume else array)
    stack = read_stack(path)
    with naming(spec):
        if Kept.FITS in stack.arrangement.headers:
            return kernels_in_fits(stack.arrangement.headers[Kept.FITS], path, selector)
        if selector:
            raise CostaError(f"it holds one kernel; drop ':{selector}'")
        if len(stack.planes) > 1:
            return kernels_in_stack(stack)
        return kernels_in_array(_read_image(path, as_shown), grid_of(stack))


def check_kernel_file(spec: str) -> None:
    """Raise at once if `spec` is a file past the limit for text, and is not an image or an array."""
    path = Path(spec).expanduser()
    if path.is_file() and path.stat().st_size > MAX_TEXT_BYTES:
        _read_arrays(path)


def file_of(spec: str) -> Path | None:
    """The file that a `--kernel` or another flag names, if it names one."""
    with suppress(CostaError, OSError):
        return _split(re.sub("^(stars|beads):", "", spec))[0]
    return None


@contextmanager
def naming(spec: str | Path) -> Iterator[None]:
    try:
        yield
    except CostaError as error:
        raise CostaError(f"cannot use {spec} as a kernel: {error}") from error


def _split(spec: str) -> tuple[Path, str | None]:
    # A colon may also be part of the path, as in C:\kernel.png.
    name, _, selector = spec.rpartition(":")
    bracketed = found.groups() if (found := re.fullmatch(r"(.+)\[(\D.*)]", spec)) else (spec, None)  # as in FITS tools
    for path, choice in ((spec, None), (name, selector or None), bracketed):
        if Path(path).expanduser().is_file():
            return Path(path).expanduser(), choice
    cause = "it is not a file" if Path(spec).exists() else "no such file"
    raise CostaError(f"cannot read {spec}: {cause}")


def _read_arrays(path: Path) -> dict[str, Any] | None:
    """The file's arrays by name, or None if it is an image. Outside MATLAB files there is one, with no name."""
    with naming_failures(path), Input(path) as given:
        head, suffix = given.head, path.suffix.lower()
        if head.startswith(b"\x93NUMPY"):
            return {"": np.load(path, allow_pickle=False)}
        if not head or candidates(head) or suffix in IMAGE_SUFFIXES:
            return None
        # `save -ascii` writes text under the same suffix, and v4 files have no signature.
        if head.startswith((b"MATLAB 5", b"MATLAB 7")) or (suffix == ".mat" and b"\0\0" in head[:16]):
            from costa.images.formats.mat_arrays import read_mat_arrays  # h5py and SciPy are slow to import.

            return read_mat_arrays(path)
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise CostaError(
                f"it has {size / 1e6:.1f} MB, and the limit for a kernel as text is {MAX_TEXT_BYTES / 1e6:g} MB; "
                "crop it, or save it as .npy or TIFF"
            )
        return {"": parse_matrix(path.read_bytes())}


def _read_image(path: Path, as_shown: bool) -> np.ndarray:
    colour, alpha, _ = read_samples(path, as_shown)
    grey = colour.mean(axis=2, dtype=np.float64)
    if alpha is None:
        return grey
    # Black strokes on a transparent background have their shape in alpha alone.
    drawn_in_alpha = not (grey * alpha[..., 0]).any() and alpha.min() < alpha.max()
    return alpha[..., 0] if drawn_in_alpha else grey * alpha[..., 0]


def _select(arrays: dict[str, Any], path: Path, selector: str | None) -> Any:
    if selector and selector in arrays:
        return arrays[selector]
    # Scalars saved beside a kernel are its parameters.
    names = [name for name, array in arrays.items() if np.prod(array.shape) > 1] or list(arrays)
    if not names:
        raise CostaError("it holds no numeric array")
    if selector is None:
        chosen = names
    elif selector.isdecimal():
        chosen = [name for number, name in enumerate(names, 1) if number == int(selector)]
    else:
        chosen = [name for name in names if name.startswith(tuple(selector + mark for mark in "{(."))]
    if len(chosen) == 1:
        return arrays[chosen[0]]
    if names == [""]:
        raise CostaError(f"it holds one kernel; drop ':{selector}'")
    choices = [f"{number} = {name} ({'×'.join(map(str, arrays[name].shape))})" for number, name in enumerate(names, 1)]
    listed = ", ".join(choices[:_MOST_LISTED]) + (", ..." if len(choices) > _MOST_LISTED else "")
    problem = f"it holds {len(chosen)} kernels" if chosen else f"it has no kernel {selector!r}"
    raise CostaError(f"{problem}; choose with {path.name}:N or {path.name}:variable from {listed}")


def normalised(kernel: np.ndarray) -> NDArray[np.float32]:
    if not np.isfinite(kernel).all():
        raise CostaError("it holds NaN or infinite values")
    if not kernel.any():
        raise CostaError("it is all zero")
    kernel = kernel / np.abs(kernel).max()
    # The taps of a derivative filter cancel only up to rounding.
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise CostaError("its sum is zero or negative, so it is not a blur")
    return np.ascontiguousarray(kernel / kernel.sum(), dtype=np.float32)
