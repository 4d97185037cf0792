"""Blur kernels from files: images, .npy, MATLAB and text."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from costa.atomic import write_text
from costa.errors import CostaError
from costa.images.formats.text_matrix import parse_matrix
from costa.images.picture import Picture
from costa.images.reading import IMAGE_SUFFIXES, is_image, read_samples
from costa.images.writing import write_picture

# Enough for 512×512 taps as numpy.savetxt writes them.
MAX_TEXT_BYTES = 8_000_000
_MOST_LISTED = 20
_WRITTEN = (".csv", ".npy", ".png", ".tif", ".tiff", ".txt")


def read_kernel(spec: str | Path) -> NDArray[np.float32]:
    """The (h, w) kernel in `FILE`, `FILE:N` (from 1) or `FILE:variable`, divided by its sum.

    It is never flipped, padded or re-centred.
    """
    taps = _read_taps(spec, as_shown=True)
    with _naming(spec):
        return _normalised(taps)


def read_kernel_through(
    spec: str | Path, mend: Callable[[np.ndarray], tuple[np.ndarray, list[str]]]
) -> tuple[NDArray[np.float32], list[str]]:
    """As `read_kernel`, with the stored values put right by `mend`, and its lines."""
    taps = _read_taps(spec, as_shown=False)
    with _naming(spec):
        taps, notes = mend(taps) if np.isfinite(taps).all() else (taps, [])
        return _normalised(taps), notes


def check_kernel_file(spec: str) -> None:
    """Raise at once if `spec` is a file past the limit for text, and is not an image or an array."""
    path = Path(spec).expanduser()
    if path.is_file() and path.stat().st_size > MAX_TEXT_BYTES:
        _read_arrays(path, as_shown=False)


def check_kernel_writable(path: Path) -> None:
    if path.suffix.lower() not in _WRITTEN:
        raise CostaError(f"cannot write the kernel to {path}: its name must end in one of {', '.join(_WRITTEN)}")


def write_kernel(kernel: np.ndarray, path: Path) -> None:
    """So that `read_kernel` reads it back. A PNG has 16 bits, and is white at the largest tap."""
    check_kernel_writable(path)
    suffix = path.suffix.lower()
    if suffix in (".csv", ".txt"):
        rows = (("," if suffix == ".csv" else " ").join(f"{tap:.8e}" for tap in row) for row in kernel)
        write_text(path, "\n".join(rows) + "\n")
    elif suffix == ".png":
        write_picture(Picture(kernel[None] / kernel.max(), dtype="uint16"), path)
    else:
        write_picture(Picture(kernel[None], dtype="float32"), path)


@contextmanager
def _naming(spec: str | Path) -> Iterator[None]:
    try:
        yield
    except CostaError as error:
        raise CostaError(f"cannot use {spec} as a kernel: {error}") from error


def _read_taps(spec: str | Path, as_shown: bool) -> np.ndarray:
    path, selector = _split(str(spec))
    arrays = _read_arrays(path, as_shown)
    with _naming(spec):
        return _as_matrix(_select(arrays, path, selector))


def _split(spec: str) -> tuple[Path, str | None]:
    # A colon may also be part of the path, as in C:\kernel.png.
    name, _, selector = spec.rpartition(":")
    for path, choice in ((spec, None), (name, selector or None)):
        if Path(path).expanduser().is_file():
            return Path(path).expanduser(), choice
    cause = "it is not a file" if Path(spec).exists() else "no such file"
    raise CostaError(f"cannot read {spec}: {cause}")


def _read_arrays(path: Path, as_shown: bool) -> dict[str, Any]:
    """The file's arrays by name. Outside MATLAB files there is one, with no name."""
    try:
        with path.open("rb") as file:
            head = file.read(16)
        if head.startswith(b"\x93NUMPY"):
            return {"": np.load(path, allow_pickle=False)}
        if not is_image(head):
            return _read_mat_or_text(path, head)
    except CostaError as error:
        raise CostaError(f"cannot read {path}: {error}") from error
    except Exception as error:  # Decoders raise nearly any type on a damaged file.
        cause = getattr(error, "strerror", None) or f"it is corrupt or not a plain array ({error})"
        raise CostaError(f"cannot read {path}: {cause}") from error
    return {"": _read_image(path, as_shown)}


def _read_mat_or_text(path: Path, head: bytes) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if not head:
        raise CostaError("it is empty")
    # `save -ascii` writes text under the same suffix, and v4 files have no signature.
    if head.startswith((b"MATLAB 5", b"MATLAB 7")) or (suffix == ".mat" and b"\0\0" in head):
        from costa.images.formats.mat_arrays import read_mat_arrays  # h5py and SciPy are slow to import.

        return read_mat_arrays(path)
    if suffix in IMAGE_SUFFIXES:
        raise CostaError(f"it is not a valid {suffix} file")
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
    # Black strokes on a transparent ground have their shape in alpha alone.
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


def _as_matrix(array: Any) -> np.ndarray:
    array = array.toarray() if hasattr(array, "toarray") else array
    if array.dtype.kind not in "biuf":
        raise CostaError(f"it holds {array.dtype}, not real numbers")
    matrix = array
    while matrix.ndim > 2 and 1 in (matrix.shape[0], matrix.shape[-1]):
        matrix = matrix[0] if matrix.shape[0] == 1 else matrix[..., 0]
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise CostaError(f"its shape is {array.shape}, and a kernel is a 2-D array")
    return np.atleast_2d(matrix).astype(np.float64)


def _normalised(kernel: np.ndarray) -> NDArray[np.float32]:
    if not np.isfinite(kernel).all():
        raise CostaError("it holds NaN or infinite values")
    if not kernel.any():
        raise CostaError("it is all zero")
    kernel = kernel / np.abs(kernel).max()
    # The taps of a derivative filter cancel only up to rounding.
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise CostaError("its sum is zero or negative, so it is not a blur")
    return np.ascontiguousarray(kernel / kernel.sum(), dtype=np.float32)
