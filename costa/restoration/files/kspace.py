"""Single-coil k-space from .npy files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from deepinv.physics import MRI
from torch import Tensor

from costa.diagnosis.kspace_shifts import put_right
from costa.errors import CostaError, first_line
from costa.images.formats.npy import peek
from costa.restoration.files.masks import read_mask


@dataclass(frozen=True)
class KSpace:
    y: Tensor
    physics: MRI
    factor: float
    notes: list[str]
    warnings: list[str]


def _read_array(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False).squeeze()
    except (OSError, ValueError, EOFError) as error:
        raise CostaError(f"cannot read {path} as a .npy array: {first_line(error)}") from error
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise CostaError(f"{path} must hold finite numbers")
    return array


def read_kspace(path: Path, mask_path: Path | None) -> tuple[Tensor, MRI, float]:
    """y as (1, 2, H, W), its physics, and the factor that y was divided by to bring the image near [0, 1]."""
    kspace = load_kspace(path, mask_path)
    return kspace.y, kspace.physics, kspace.factor


def load_kspace(path: Path, mask_path: Path | None) -> KSpace:
    array = _read_array(path)
    if array.ndim == 3 and array.dtype.kind == "f" and 2 in (array.shape[0], array.shape[2]):
        real, imaginary = array if array.shape[0] == 2 else np.moveaxis(array, 2, 0)
        array = real + 1j * imaginary
    if array.ndim != 2 or array.dtype.kind != "c" or min(array.shape) < 8:
        raise CostaError(
            f"{path} must be complex (H, W), or real (2, H, W) or (H, W, 2), not {array.dtype} {array.shape}"
        )
    mask = array != 0
    if mask_path is not None:
        given = _read_array(mask_path) != 0 if peek(mask_path) else np.squeeze(read_mask(mask_path))
        given = given[0] if given.ndim == 3 and len(given) == 2 else given
        if given.shape not in (array.shape, array.shape[1:]):
            raise CostaError(f"the mask {mask_path} is {given.shape}, but the k-space in {path} is {array.shape}")
        mask = np.broadcast_to(given, array.shape)
    array = array * mask
    if not array.any():
        raise CostaError(f"{path} holds no measured sample")
    shifted = put_right(array, mask)
    array, mask = shifted.samples, shifted.mask
    peak = float(np.abs(np.fft.ifft2(array, norm="ortho")).max())
    factor = 1.0 if 0.25 <= peak <= 1.5 else peak
    y = torch.from_numpy(np.stack([array.real, array.imag]) / factor).float()[None]
    physics = MRI(torch.from_numpy(mask.astype(np.float32)).expand_as(y).clone())
    return KSpace(y, physics, factor, shifted.notes, shifted.warnings)
