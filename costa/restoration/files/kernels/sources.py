"""Each way of having a PSF: a formula, a file, the optics, or the point sources in an image."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch

from costa.errors import CostaError
from costa.images.formats.kernel_files import naming, read_stored_kernels
from costa.images.formats.kernel_stacks import Grid, StoredKernel
from costa.measurement.measurement import Measurement
from costa.operators.kernels.corrections import read_corrected_kernels, veil_warning
from costa.operators.kernels.framing import shift_warning
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.resizing import magnified
from costa.operators.kernels.spec import kind_of
from costa.operators.kernels.variation import LocalPsfs
from costa.restoration.files.kernels.fitting import Psf, on_image_grid
from costa.restoration.files.kernels.optics import Optics
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece

# In the image itself, one or two peaks may be anything.
FEWEST_STARS = 3
# The noise of an average, as a share of its peak, over which its wings are lost.
NOISY = 0.01


class Source(Protocol):
    def is_deep(self, grid: Grid, named: bool) -> bool | None:
        """True if it needs a volume, False if planes, and None if it takes either. `named` is whether Z is."""

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf: ...


@dataclass(frozen=True, eq=False)
class Stored:
    kernel: StoredKernel
    measured: bool = True  # False for a formula

    def is_deep(self, grid: Grid, named: bool) -> bool:
        return self.kernel.taps.ndim == 3

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf:
        return on_image_grid(self.kernel, grid, options.scale) if self.measured else Psf(self.kernel.taps)


@dataclass(frozen=True, eq=False)
class StoredPoints(Stored):
    """The mean of the points in another image. How they vary holds for images of its size, from the same camera."""

    local: LocalPsfs | None = None
    size: tuple[int, ...] = ()

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf:
        psf = super().psf(piece, grid, seen, options)
        same_field = psf.taps is self.kernel.taps and seen.y.shape[-2:] == self.size and options.scale == 1
        return replace(psf, local=self.local) if same_field and not any(seen.origin[1:]) else psf


@dataclass(frozen=True)
class Points:
    name: str  # stars or beads

    def is_deep(self, grid: Grid, named: bool) -> bool | None:
        return None if self.name == "beads" else False

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf:
        image = (seen.y if seen.measured is None else seen.y.where(seen.measured, torch.nan))[0, 0].numpy()
        try:
            psf = _averaged(self.name, image, options, seen.ceiling, FEWEST_STARS if self.name == "stars" else 1)
        except CostaError as error:
            raise CostaError(f"--kernel {self.name} cannot be used: {error}") from error

        def enlarged(taps: np.ndarray) -> np.ndarray:
            return magnified(torch.from_numpy(taps), options.scale, options.centres).numpy()

        if (local := psf.local) is not None:
            ends = zip(local.extent, seen.origin, strict=True)
            local = LocalPsfs(enlarged(local.psfs), tuple((first + at, last + at) for (first, last), at in ends))
        return replace(psf, taps=enlarged(psf.taps), local=local)


def _averaged(name: str, image: np.ndarray, options: Options, ceiling: float | None = None, fewest: int = 1) -> Psf:
    from costa.operators.kernels.points.averaging import average_points  # SciPy is slow to import

    average = average_points(image, ceiling, may_vary=not options.exact_kernel)
    if (count := len(average.places)) < fewest:
        raise CostaError(f"it has only {count} clear {name}, and {fewest} are needed")
    widths = "×".join(f"{width:.1f}" for width in reversed(average.widths))
    note = f"the kernel is the mean of {count} of the {name}, which are about {widths} pixels wide at half height"
    doubts = [f"the {name} are faint, so the kernel is rough and has lost its wings"] * (average.noise > NOISY)
    if count < FEWEST_STARS:
        doubts.append(f"the kernel rests on only {count} of the {name}, and a point's own size counts as blur")
    return Psf(average.taps, (note,), tuple(doubts), measured=True, local=average.local)


def load_sources(spec: str, options: Options) -> tuple[list[Source], list[str], list[str]]:
    """One, or one for each channel of its file; with the notes and the warnings that hold for every image."""
    kind, (name, _, file) = kind_of(spec), spec.partition(":")
    if kind == "formula":
        return [Stored(StoredKernel(load_kernel(spec).numpy()), measured=False)], [], []
    if kind == "optics" or (kind == "points" and not file):
        return [Optics(spec) if kind == "optics" else Points(name)], [], []
    if kind == "points":
        fields = read_stored_kernels(file)
        with naming(file):
            psfs = [_averaged(name, field.taps, options) for field in fields]
        sources: list[Source] = [
            StoredPoints(StoredKernel(psf.taps, field.grid), local=psf.local, size=field.taps.shape[-2:])
            for psf, field in zip(psfs, fields, strict=True)
        ]
        return sources, [line for p in psfs for line in p.notes], [line for p in psfs for line in p.warnings]
    (kernels, notes), between = read_corrected_kernels(spec), options.centres and options.scale > 1
    warnings = [line for k in kernels for line in (*shift_warning(k.taps, between), *veil_warning(k.taps))]
    return [Stored(kernel) for kernel in kernels], notes, warnings
