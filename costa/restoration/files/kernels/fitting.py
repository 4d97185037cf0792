"""A PSF in pixels of the result, and its way onto the grid that is solved."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from costa.errors import CostaError
from costa.images.formats.kernel_stacks import Grid, StoredKernel
from costa.images.formats.kernel_writing import on_one_grid
from costa.operators.kernels.framing import size_of, without_margin
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.resampling import resampled
from costa.operators.kernels.resizing import aliasing_kernel, centred, magnified, resizing_kernel
from costa.operators.kernels.variation import LocalPsfs, Variation

# Spacings that differ by less are the same, and by more than the second, one is a placeholder or in the wrong unit.
SAME, IMPLAUSIBLE = 0.01, 32
VARIES = "the PSF changes over the image, and the blur follows it"
ALIASED = "the picture looks reduced without antialiasing, so it was enlarged without sharpening"


@dataclass(frozen=True, eq=False)
class Psf:
    taps: np.ndarray  # (h, w) or (d, h, w)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    measured: bool = False  # so its array may have any margin
    local: LocalPsfs | None = None  # if it varies


def on_image_grid(stored: StoredKernel, image: Grid, scale: float) -> Psf:
    """Resampled if both files state their grids. Otherwise it is taken to be in pixels of the result."""
    own, taps = stored.grid, stored.taps
    pixel = [
        theirs / ours if theirs and ours else None for theirs, ours in zip(image.spacing, own.spacing, strict=True)
    ]
    if image.angles and own.angles:
        pixel[1:] = np.divide(image.angles, own.angles).tolist()
    elif own.oversampling:
        pixel[1:] = [own.oversampling] * 2
    if not any(pixel := pixel[-taps.ndim :]):
        unused = "the kernel's file states a pixel size and the image's does not, so they are taken to be the same"
        return Psf(taps, (unused,) if own.angles or any(own.spacing) else (), measured=True)
    scales = (1, scale, scale)[-taps.ndim :]
    lengths = tuple(length or own_scale for length, own_scale in zip(pixel, scales, strict=True))
    if np.allclose(lengths, scales, rtol=SAME):
        return Psf(taps, measured=True)
    stated = f"a pixel of the image is {'×'.join(f'{length:.3g}' for length in reversed(lengths))} of the kernel's taps"
    if not all(1 / IMPLAUSIBLE < length < IMPLAUSIBLE for length in lengths):
        return Psf(taps, (), (f"by their files, {stated}; that is taken for a mistake, and ignored",), measured=True)
    return Psf(resampled(taps, lengths, scale), (f"{stated}, so the kernel was resampled",), measured=True)


def _variation(local: LocalPsfs, scale: float, centres: bool) -> Variation | None:
    whole, psfs = math.ceil(scale), torch.from_numpy(local.psfs)
    planes = magnified(psfs.flatten(0, -3), whole / scale, centres)
    planes = centred(planes, whole) if centres else planes
    return Variation.of(planes.reshape(*psfs.shape[:3], -1, *planes.shape[1:]), local.extent)


def fitted(
    psfs: list[Psf], shape: tuple[int, ...], scale: float, centres: bool, aliased: bool = False
) -> tuple[Kernel, list[str]]:
    """From one PSF, or one for each colour, for an image that is solved at the next whole scale; and what was cut.

    With none, the blur is that of resizing alone, with antialiasing or without.
    """
    whole, notes = math.ceil(scale), list[str]()
    if not psfs:
        taps = (aliasing_kernel if aliased else resizing_kernel)(whole, on_sample=not centres)[None]
        notes += [ALIASED] * aliased
    else:
        shape, cores = (*shape[:-2], *(round(scale * length) for length in shape[-2:])), []
        for psf in psfs:
            core, cut = without_margin(psf.taps, *shape) if psf.measured or len(shape) == 3 else (psf.taps, [])
            # A generated kernel's array is mostly margin.
            extent = core.shape if psf.measured else Kernel.of(torch.from_numpy(core)).reach
            if len(shape) == 2 and any(np.greater(extent, shape)):
                raise CostaError(f"the kernel ({size_of(core.shape)}) is larger than the image ({size_of(shape)})")
            cores.append(core)
            notes += cut if psf.measured else []
        taps = magnified(torch.from_numpy(on_one_grid(cores)), whole / scale, centres)
    taps = torch.stack([centred(each, whole) for each in taps]) if centres else taps
    variations = tuple(psf.local and _variation(psf.local, scale, centres) for psf in psfs) or (None,)
    return Kernel(taps[None], variations=variations), notes + [VARIES] * any(variations)
