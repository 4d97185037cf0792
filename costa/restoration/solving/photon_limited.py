"""The restorer for photon-limited data: Richardson–Lucy, with a network between its rounds. It has no anchor."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.filling import filled
from costa.operators.operator import Operator
from costa.restoration.blocks import ALIGNMENT, Tiling, cheapest_tiling
from costa.restoration.last_check import MISFIT, misfits
from costa.restoration.method import Method, shipped
from costa.restoration.progress import counting
from costa.restoration.result import Restoration
from costa.restoration.solving.lost_objects import lost_objects
from costa.solvers.photon.problem import Detector
from costa.solvers.photon.restoring import Measured, Posed, Restored

BLOCK_VOXELS = 3 * 2**20
# Blocks have open borders, so they need overlap only by the core of the kernel, and by what the network looks at.
CORE, CONTEXT = 0.3, 10
# In a volume, overlap is paid for along three axes. With this much, a cut costs a few hundredths of a decibel.
VOLUME_CONTEXT = 6
# A sample with less weight than this is a hole.
UNSURE = 0.02
# The standard error of the offset, in deviations of the noise: it is the mean of 18 × 18 pixels.
OFFSET_ERROR = 1 / 18
# Of plain Richardson–Lucy: as p, and as the solver rl.
PLAIN_ITERATIONS = 20
NO_ANCHOR = "the restorer for photon-limited data has no anchor, so yours was not used: choose the solver schedule"


def _volume(image: Tensor) -> Tensor:
    return image.float().reshape(1, -1, *image.shape[-2:])


def _measured(m: Measurement, offset: float) -> Measured:
    """The block above this offset, as a volume (1, D, H, W) in which D may be 1."""
    assert m.noise is not None
    (dark, slope), y, blur = m.noise.line, _volume(m.y - offset), m.blur
    weight = torch.ones_like(y) if m.measured is None else _volume(m.measured.expand_as(m.y))
    if m.variance is not None:  # what is noisier than the line says counts for less
        expected = dark + slope * (m.y - m.noise.background).clamp(min=0)
        sure = _volume((2 * expected / m.variance).nan_to_num(1).clamp(0, 1))
        weight = weight * sure * (counts := sure > UNSURE)
        y = filled(y[None], counts[None])[0] if counts.any() else y
    detector = Detector(*y.new_tensor([0, m.noise.background - offset, dark, slope]).view(4, 1, 1, 1, 1))
    taps = _volume(blur.kernel.taps.to(y.device)).clamp(min=0)
    measured = Measured(y, weight, taps / taps.sum(), detector, blur.scale, blur.border == "circular")
    if (variation := blur.kernel.variations[0]) is None:
        return measured
    mode_weights = variation.weights_in(m.origin, y.shape[1:], blur.scale)
    return measured._replace(psf=variation.modes.to(y), mode_weights=mode_weights.to(y))


def _image(volume: Tensor, blur: Convolution) -> Tensor:
    """The operator's own x, which may reach beyond the borders of y."""
    axes = zip(blur.reach, blur.samples, blur.shape, strict=True)
    for dim, (axis, samples, length) in enumerate(axes, -len(blur.samples)):
        first = (volume.shape[dim] - axis.scale * samples) // 2 - axis.before
        places = torch.arange(first, first + length, device=volume.device)
        volume = volume.index_select(dim, places.clamp(0, volume.shape[dim] - 1))
    return volume.reshape(1, 1, *blur.shape)


def _solved(posed: Posed, method: Method) -> Restored:
    if method.solver == "rl":
        iterations = method.iterations or PLAIN_ITERATIONS
        with counting(iterations, "rounds") as on_round:
            return posed.plain(iterations, on_round)
    network: Any = method.denoiser or shipped("counted", method.device)
    with counting(len(network.rounds), "rounds") as on_round:
        return posed.learned(network, method.iterations, "uncertainty" in method.extras, on_round)


def _warnings(block: Measurement, measured: Measured, restored: Restored, posed: Posed) -> Iterator[str]:
    problem, y, scale = posed.problem, measured.y, measured.scale
    deviation = problem.unit * problem.deviation(restored.fitted / problem.unit)
    reblurred = problem.unit * posed.orientation.undone(problem.samples(problem.blurred_again))
    seen, weighted = restored.weight > 0, restored.weight.sqrt() / deviation
    samples, fitted, reblurred = ((weighted * each)[seen] for each in (y, restored.fitted, reblurred))
    if misfits(samples, fitted, reblurred, noise=1.0):
        yield MISFIT
        return
    residual = restored.weight * (y - restored.fitted)
    for place in lost_objects(y[0], residual[0], deviation[0], measured.psf[0], scale):
        named = [f"{axis}={start + at}" for axis, start, at in zip("zyx", block.origin, place, strict=True)]
        yield f"an object at {', '.join(named[5 - block.y.ndim :])} remains in the residual, so the result lacks it"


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
        assert block.noise is not None
        unit, lowest, is_plain = block.unit, min(block.zero, block.lower_bound), method.solver == "rl"
        offset = lowest if is_plain else block.lower_bound
        posed = Posed(measured := _measured(block, offset))
        restored = _solved(posed, method)
        safe = posed.plain(PLAIN_ITERATIONS) if method.keep_p and not is_plain else restored

        def outward(volume: Tensor) -> Tensor:
            image = _image(volume, block.blur).to(block.y)
            return unit.outward(image.add_(offset)).clamp_(min=float(unit.offset + unit.span * lowest))

        x, fitted = outward(restored.x), unit.outward(restored.fitted.reshape(block.y.shape).to(block.y) + offset)
        is_clean = block.blur.is_identity and not (block.noise.estimated or block.noise.dark)
        if is_clean:  # with no blur, and said to have no noise
            y = unit.outward(block.y)
            x = y if block.measured is None else y.where(block.measured, x)
            fitted = x.clone()
        if (error := restored.standard_error) is not None:  # the network takes the offset as known
            error = (error.square() + OFFSET_ERROR**2 * block.noise.line[0]).sqrt()
        is_shipped = not is_plain and method.denoiser is None
        return Restoration(
            x=x,
            p=outward(safe.x) if method.keep_p else x.new_empty(0),
            fitted=fitted if "residual" in method.extras else None,
            uncertainty=None if error is None else float(unit.span) * _image(error, block.blur).to(block.y),
            noise=float(unit.span) * block.level,
            iterations=restored.iterations,
            settings={"solver": method.solver or "counted"} | ({"denoiser": "counted"} if is_shipped else {}),
            warnings=[] if is_clean or is_plain else list(_warnings(block, measured, restored, posed)),
        )

    def check(self, m: Measurement, result: Restoration, method: Method) -> Restoration:
        notes = ["it was restored as photon-limited data", *result.notes]
        return replace(result, notes=notes, warnings=[*result.warnings, *[NO_ANCHOR] * (method.anchor is not None)])
