"""Each way of having a PSF: a formula, a file, the optics, or the point sources in an image."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch

from costa.errors import CostaError
from costa.images.acquisition import Channel
from costa.images.formats.kernel_files import naming, read_stored_kernels
from costa.images.formats.kernel_stacks import Grid, StoredKernel
from costa.measurement.measurement import Measurement
from costa.operators.kernels.corrections import read_corrected_kernels, veil_warning
from costa.operators.kernels.framing import shift_warning
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.microscope.objective import objective_of
from costa.operators.kernels.resizing import magnified
from costa.operators.kernels.spec import kind_of
from costa.restoration.files.kernels.fitting import Psf, on_image_grid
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


@dataclass(frozen=True)
class Optics:
    spec: str

    def is_deep(self, grid: Grid, named: bool) -> bool | None:
        return None if named or grid.spacing[0] else False

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf:
        from costa.operators.kernels.microscope.diffraction import microscope_psf  # SciPy is slow to import

        stated, kind, shape = piece.acquisition, self.spec.partition(":")[0], tuple(seen.y.shape[2:])
        channel = stated.channels[piece.channel] if piece.channel < len(stated.channels) else Channel()
        recorded = {"na": stated.numerical_aperture, "immersion": stated.immersion_index}
        recorded |= {"wavelength": channel.emission, "excitation": channel.excitation, "pinhole": channel.pinhole_airy}
        recorded["direction"] = -1 if stated.descending else 1
        lens, assumed = objective_of(self.spec, recorded)
        if len(spacing := [step for step in grid.spacing[-len(shape) :] if step]) < len(shape):
            axes = "Z,Y,X" if len(shape) == 3 else "Y,X"
            raise CostaError(f"the file does not record its spacing: give it in micrometres, as --spacing {axes}")
        taps = microscope_psf(lens, tuple(1000 * step for step in spacing), shape, options.scale)
        note = f"the kernel is {kind}:{lens} at a spacing of {','.join(f'{step:.4g}' for step in spacing)} µm"
        note += ", in the focal plane alone" * (len(shape) == 2) + f"; assumed: {', '.join(assumed)}" * bool(assumed)
        other = channel.modality not in (None, kind)
        return Psf(taps, (note,), (f"the file says that it is {channel.modality}, not {kind}",) if other else ())


@dataclass(frozen=True)
class Points:
    name: str  # stars or beads

    def is_deep(self, grid: Grid, named: bool) -> bool | None:
        return None if self.name == "beads" else False

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf:
        image = (seen.y if seen.measured is None else seen.y.where(seen.measured, torch.nan))[0, 0].numpy()
        try:
            psf = _averaged(self.name, image, seen.ceiling, FEWEST_STARS if self.name == "stars" else 1)
        except CostaError as error:
            raise CostaError(f"--kernel {self.name} cannot be used: {error}") from error
        return replace(psf, taps=magnified(torch.from_numpy(psf.taps), options.scale, options.centres).numpy())


def _averaged(name: str, image: np.ndarray, ceiling: float | None = None, fewest: int = 1) -> Psf:
    from costa.operators.kernels.points.averaging import average_points  # SciPy is slow to import

    average = average_points(image, ceiling)
    if (count := len(average.places)) < fewest:
        raise CostaError(f"it has only {count} clear {name}, and {fewest} are needed")
    widths = "×".join(f"{width:.1f}" for width in reversed(average.widths))
    note = f"the kernel is the mean of {count} of the {name}, which are about {widths} pixels wide at half height"
    doubts = [f"the {name} are faint, so the kernel is rough and has lost its wings"] * (average.noise > NOISY)
    if count < FEWEST_STARS:
        doubts.append(f"the kernel rests on only {count} of the {name}, and a point's own size counts as blur")
    return Psf(average.taps, (note,), tuple(doubts), measured=True)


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
            psfs = [_averaged(name, field.taps) for field in fields]
        kernels = [StoredKernel(psf.taps, field.grid) for psf, field in zip(psfs, fields, strict=True)]
        notes, warnings = [line for p in psfs for line in p.notes], [line for p in psfs for line in p.warnings]
    else:
        (kernels, notes), between = read_corrected_kernels(spec), options.centres and options.scale > 1
        warnings = [line for k in kernels for line in (*shift_warning(k.taps, between), *veil_warning(k.taps))]
    return [Stored(kernel) for kernel in kernels], notes, warnings
