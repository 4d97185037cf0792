"""The restorer for photon-limited data: Richardson–Lucy, with a network between its rounds. It has no anchor."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.filling import filled
from costa.operators.operator import Operator
from costa.restoration.blocks import ALIGNMENT, Tiling, cheapest_tiling
from costa.restoration.last_check import MISFIT, misfits
from costa.restoration.method import Method, shipped
from costa.restoration.result import Restoration
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import restore_counts, round_lengths

BLOCK_VOXELS = 3 * 2**20
# Blocks have open borders, so they need overlap only by the core of the kernel, and by what the network looks at.
CORE, CONTEXT = 0.3, 10
# In a volume, overlap is paid for along three axes. With this much, a cut costs a few hundredths of a decibel.
VOLUME_CONTEXT = 6
# A sample with less weight than this is a hole.
UNSURE = 0.02
NO_ANCHOR = "the restorer for photon-limited data has no anchor, so yours was not used: choose the solver schedule"


def _counts(m: Measurement) -> Counts:
    assert m.noise is not None

    def volume(image: Tensor) -> Tensor:
        return image.float().reshape(1, -1, *image.shape[-2:])

    (dark, slope), y = m.noise.line, volume(m.y - m.floor)
    weight = torch.ones_like(y) if m.measured is None else volume(m.measured.expand_as(m.y))
    if m.variance is not None:  # what is noisier than the line says counts for less
        expected = dark + slope * (m.y - m.noise.ground).clamp(min=0)
        sure = volume((2 * expected / m.variance).nan_to_num(1).clamp(0, 1))
        weight = weight * sure * (counts := sure > UNSURE)
        y = filled(y[None], counts[None])[0] if counts.any() else y
    taps = volume(m.blur.kernel.taps.to(y.device)).clamp(min=0)
    detector = Detector(*torch.tensor([[0.0], [m.noise.ground - m.floor], [dark], [slope]]))
    return Counts(y, weight, taps / taps.sum(), detector, m.blur.scale, m.blur.border == "circular")


def _image(canvas: Tensor, counts: Counts, blur: Convolution) -> Tensor:
    """The operator's own x, which may reach beyond the borders of y."""
    for dim, axis, length in zip((-1, -2, -3), blur.reach[::-1], blur.shape[::-1], strict=False):
        room = (canvas.shape[dim] - (inside := counts.blur.inside[dim])) // 2
        places = (torch.arange(length, device=canvas.device) - axis.before).clamp(-room, inside + room - 1)
        canvas = canvas.index_select(dim, places % canvas.shape[dim])
    return canvas.view(1, 1, *blur.shape)


def _misfits(counts: Counts, x: Tensor) -> bool:
    fitted = counts.blur.forward(x)
    seen, deviation = counts.weight > 0, counts.deviation(fitted) / counts.weight.sqrt()
    y, fitted, reblurred = ((each / deviation)[seen] for each in (counts.y, fitted, counts.blur.forward(counts.start)))
    return misfits(y, fitted, reblurred, noise=1.0)


class PhotonLimited:
    keeps_flux = True

    def tiling(self, operator: Operator, shape: tuple[int, ...], most: int | None) -> Tiling:
        blur = operator.convolution
        assert blur is not None
        context, grids = (VOLUME_CONTEXT, (1, ALIGNMENT, ALIGNMENT)) if len(shape) == 3 else (CONTEXT, (ALIGNMENT,) * 2)
        axes = zip(blur.kernel.reach_of_all_but(CORE), blur.reach, grids, strict=True)
        margins = [grid * math.ceil((core + context) / (axis.scale * grid)) for core, axis, grid in axes]
        return cheapest_tiling(shape, blur.reach, margins, most or BLOCK_VOXELS, grids)

    def solve(self, block: Measurement, method: Method) -> Restoration:
        """p is what Richardson–Lucy gave before any network."""
        network: Any = method.denoiser or shipped("counted", method.device)
        counts, unit = _counts(block), block.unit
        lengths = round_lengths(network, counts, method.iterations)
        with tqdm(desc="rounds", total=len(lengths), leave=False, disable=None, delay=2) as bar:
            restored = restore_counts(network, counts, lambda _: bar.update(), lengths)
        least = float(unit.offset + unit.span * min(block.zero, block.floor))

        def outward(canvas: Tensor) -> Tensor:
            above_offset = _image(counts.outward(canvas), counts, block.blur).to(block.y)
            return unit.outward(above_offset.add_(block.floor)).clamp_(min=least)

        x, p = outward(restored.x), outward(restored.plain)
        is_clean = (
            block.blur.is_identity and block.noise is not None and not (block.noise.estimated or block.noise.dark)
        )
        if is_clean:  # with no blur, and said to have no noise
            y = unit.outward(block.y)
            x = y if block.measured is None else y.where(block.measured, x)
        return Restoration(
            x=x,
            p=p,
            noise=float(unit.span) * block.level,
            iterations=sum(lengths),
            settings={"solver": "counted"} | ({"denoiser": "counted"} if method.denoiser is None else {}),
            warnings=[MISFIT] if not is_clean and _misfits(counts, restored.x) else [],
        )

    def check(self, m: Measurement, result: Restoration, method: Method) -> Restoration:
        notes = ["it was restored as photon-limited data", *result.notes]
        return replace(result, notes=notes, warnings=[*result.warnings, *[NO_ANCHOR] * (method.anchor is not None)])
