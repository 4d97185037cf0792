"""Write kernels so that `--kernel FILE` reads them back."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from costa.atomic import write_text
from costa.errors import CostaError
from costa.images.levels import quantise
from costa.images.metadata import Metadata
from costa.images.stack import Arrangement, Frame, Stack
from costa.images.writing import write_image, write_stack

_FLAT, _DEEP = (".csv", ".png", ".txt"), (".fits", ".npy", ".tif", ".tiff")


def check_kernel_writable(path: Path) -> None:
    if path.suffix.lower() not in (written := sorted(_FLAT + _DEEP)):
        raise CostaError(f"cannot write the kernel to {path}: its name must end in one of {', '.join(written)}")


def on_one_grid(kernels: Sequence[np.ndarray]) -> np.ndarray:
    """Stacked, in the least array that holds each with its centre at size // 2."""
    kernels = [np.array(kernel, ndmin=max(each.ndim for each in kernels)) for kernel in kernels]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    before = [shape // 2 - np.array(kernel.shape) // 2 for kernel in kernels]
    return np.stack([np.pad(k, np.c_[b, shape - k.shape - b]) for k, b in zip(kernels, before, strict=True)])


def write_kernel(kernel: np.ndarray | Sequence[np.ndarray], path: Path) -> None:
    """One kernel, or one for each channel. A PNG has 16 bits, and is white at the largest tap."""
    check_kernel_writable(path)
    taps, suffix = on_one_grid([kernel] if isinstance(kernel, np.ndarray) else kernel), path.suffix.lower()
    taps = taps.reshape(len(taps), -1, *taps.shape[-2:]).astype(np.float32)
    if taps.shape[:2] != (1, 1):
        if suffix in _FLAT:
            raise CostaError(f"cannot write the kernel to {path}: it has several planes; use {', '.join(_DEEP[:3])}")
        # Arrays have no names for their axes, so channels always come with a depth.
        axes = "CZ" if len(taps) > 1 else "Z"
        frames = [Frame(plane[..., None], Metadata(channels="L")) for volume in taps for plane in volume]
        write_stack(Stack(frames, Arrangement(shape=taps.shape[2 - len(axes) : 2], axes=axes)), path)
    elif suffix in (".csv", ".txt"):
        rows = (("," if suffix == ".csv" else " ").join(f"{tap:.8e}" for tap in row) for row in taps[0, 0])
        write_text(path, "\n".join(rows) + "\n")
    else:
        plane = taps[0, 0, ..., None]
        write_image(quantise(plane / plane.max(), np.dtype(np.uint16), 0, 65535) if suffix == ".png" else plane, path)
