"""The PSF of a microscope: from what the user and the file state, fitted to the data, and changing with depth."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch

from costa.diagnosis.inspection import inspect
from costa.errors import CostaError
from costa.images.acquisition import Channel
from costa.images.formats.kernel_stacks import Grid
from costa.images.formats.kernel_writing import on_one_grid
from costa.measurement.measurement import Measurement, RestorerName
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.microscope.objective import Objective, objective_of
from costa.operators.kernels.variation import LocalPsfs
from costa.restoration.files.kernels.fitting import Psf
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece
from costa.restoration.files.planes import has_data

# At how many depths the PSF is computed, where it changes.
DEPTHS = 5


def _stated(spec: str, piece: Piece) -> tuple[Objective, list[str], list[str]]:
    """With the names of the values that were assumed, and any warning."""
    stated, kind = piece.acquisition, spec.partition(":")[0]
    channel = stated.channels[piece.channel] if piece.channel < len(stated.channels) else Channel()
    recorded = {"na": stated.numerical_aperture, "immersion": stated.immersion_index}
    recorded |= {"wavelength": channel.emission, "excitation": channel.excitation, "pinhole": channel.pinhole_airy}
    recorded["direction"] = -1 if stated.descending else 1
    other = channel.modality not in (None, kind)
    return *objective_of(spec, recorded), [f"the file says that it is {channel.modality}, not {kind}"] * other


def _at_each_depth(lens: Objective, planes: int, step: float) -> list[Objective]:
    """From the first plane to the last. The stated depth is that of the middle one, and none is over the cover slip."""
    thickness = (planes - 1) * step
    depths = max(lens.depth - thickness / 2, 0) + np.linspace(0, thickness, DEPTHS)
    return [replace(lens, depth=float(depth)) for depth in depths[:: int(lens.direction)]]


@dataclass(frozen=True)
class Optics:
    spec: str

    def is_deep(self, grid: Grid, named: bool) -> bool | None:
        return None if named or grid.spacing[0] else False

    def psf(self, piece: Piece, grid: Grid, seen: Measurement, options: Options) -> Psf:
        # SciPy is slow to import.
        from costa.blind.optics import fit_optics
        from costa.operators.kernels.microscope.diffraction import microscope_psf

        kind, shape = self.spec.partition(":")[0], tuple(seen.y.shape[2:])
        lens, assumed, warnings = _stated(self.spec, piece)
        if len(steps := [step for step in grid.spacing[-len(shape) :] if step]) < len(shape):
            axes = "Z,Y,X" if len(shape) == 3 else "Y,X"
            raise CostaError(f"the file does not record its spacing: give it in micrometres, as --spacing {axes}")
        spacing = tuple(1000 * step for step in steps)
        note = f"the kernel is {kind}:{lens} at a spacing of {','.join(f'{step:.4g}' for step in steps)} µm"
        note += ", in the focal plane alone" * (len(shape) == 2) + f"; assumed: {', '.join(assumed)}" * bool(assumed)
        notes = [note]

        @cache
        def taps_of(lens: Objective, scale: float) -> np.ndarray:
            return microscope_psf(lens, spacing, shape, scale)

        if piece.is_volume and not options.exact_kernel and has_data(seen):
            blur = Convolution(Kernel.of(torch.from_numpy(taps_of(lens, 1))), shape)
            (inspected,) = inspect(replace(seen, operator=blur), RestorerName.PHOTON_LIMITED)
            if (fitted := fit_optics(inspected, lens, spacing)) != lens:
                lens = fitted
                notes.append(f"those optics do not fit the data, so the PSF is that of {kind}:{lens}")
        local = None
        if piece.is_volume and lens.sample != lens.immersion:
            lenses = _at_each_depth(lens, len(piece.planes), spacing[0])
            psfs = on_one_grid([taps_of(each, options.scale) for each in lenses])
            local = LocalPsfs(psfs[:, None, None], ((0, len(piece.planes) - 1), (0, 0), (0, 0)))
        return Psf(taps_of(lens, options.scale), tuple(notes), tuple(warnings), local=local)
