"""The restorer for photon-limited data: Richardson–Lucy, with a network between its rounds. It has no anchor."""

import math
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from costa.denoisers.counted.network import CountedNetwork
from costa.denoisers.photon.network import PhotonNetwork
from costa.errors import CostaError
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.filling import filled
from costa.operators.operator import Operator
from costa.restoration.blocks import ALIGNMENT, Tiling, cheapest_tiling
from costa.restoration.last_check import MISFIT, misfits
from costa.restoration.method import Method, shipped
from costa.restoration.progress import with_progress
from costa.restoration.result import Restoration
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import restore_counts, round_lengths
from costa.solvers.photon.problem import Detector as PhotonDetector
from costa.solvers.photon.restoring import restore_photons
from costa.solvers.photon.rounds import PROLONGATION, PROLONGED_ROUNDS

BLOCK_VOXELS = 3 * 2**20
# Blocks have open borders, so they need overlap only by the core of the kernel, and by what the network looks at.
CORE, CONTEXT = 0.3, 10
# In a volume, overlap is paid for along three axes. With this much, a cut costs a few hundredths of a decibel.
VOLUME_CONTEXT = 6
# A sample with less weight than this is a hole.
UNSURE = 0.02
NO_ANCHOR = "the restorer for photon-limited data has no anchor, so yours was not used: choose the solver schedule"


class _Posed(NamedTuple):
    """A block above its offset, as the solvers take it: a volume (1, D, H, W), in which D may be 1."""

    y: Tensor
    weight: Tensor
    taps: Tensor
    detector: Detector
    scale: int
    circular: bool


class _Solved(NamedTuple):
    """Above the offset. Those like x may reach beyond the borders."""

    x: Tensor
    p: Tensor | None  # Richardson–Lucy with no network
    fitted: Tensor
    iterations: int
    standard_error: Tensor | None = None


def _posed(m: Measurement) -> _Posed:
    assert m.noise is not None

    def volume(image: Tensor) -> Tensor:
        return image.float().reshape(1, -1, *image.shape[-2:])

    (dark, slope), y = m.noise.line, volume(m.y - m.lower_bound)
    weight = torch.ones_like(y) if m.measured is None else volume(m.measured.expand_as(m.y))
    if m.variance is not None:  # what is noisier than the line says counts for less
        expected = dark + slope * (m.y - m.noise.background).clamp(min=0)
        sure = volume((2 * expected / m.variance).nan_to_num(1).clamp(0, 1))
        weight = weight * sure * (counts := sure > UNSURE)
        y = filled(y[None], counts[None])[0] if counts.any() else y
    taps = volume(m.blur.kernel.taps.to(y.device)).clamp(min=0)
    detector = Detector(*torch.tensor([[0.0], [m.noise.background - m.lower_bound], [dark], [slope]]))
    return _Posed(y, weight, taps / taps.sum(), detector, m.blur.scale, m.blur.border == "circular")


def _at_samples(counts: Counts, canvas: Tensor) -> Tensor:
    return counts.blur.crop(canvas)[..., :: counts.scale, :: counts.scale]


def _in_rounds(network: CountedNetwork, counts: Counts, method: Method) -> _Solved:
    lengths = round_lengths(network, counts, method.iterations)
    rounds = with_progress(lengths, len(lengths), "rounds")
    next(rounds)
    restored = restore_counts(network, counts, lambda _: next(rounds, None), lengths)
    x, p = counts.outward(restored.x), counts.outward(restored.plain) if method.keep_p else None
    return _Solved(x, p, _at_samples(counts, counts.blur.forward(x)), sum(lengths))


def _unrolled(network: PhotonNetwork, posed: _Posed, counts: Counts, method: Method) -> _Solved:
    lengths = network.config.iterations
    usual, thorough = sum(lengths), sum(lengths) + (PROLONGATION - 1) * sum(lengths[-PROLONGED_ROUNDS:])
    if (iterations := method.iterations or usual) not in (usual, thorough):
        raise CostaError(f"these weights were trained for {usual} iterations, and for {thorough}, but not {iterations}")
    detector = PhotonDetector(*(each.to(posed.y).view(1, 1, 1, 1) for each in posed.detector))
    y, weight, taps, _, scale, circular = posed
    restored = restore_photons(network, y, weight, taps, detector, scale, circular, iterations != usual)
    p = counts.outward(deque(counts.iterated(counts.start, usual // 2), 1).pop()) if method.keep_p else None
    return _Solved(restored.x, p, restored.fitted, iterations, restored.standard_error)


def _image(canvas: Tensor, counts: Counts, blur: Convolution) -> Tensor:
    """The operator's own x, which may reach beyond the borders of y."""
    for dim, axis, length in zip((-1, -2, -3), blur.reach[::-1], blur.shape[::-1], strict=False):
        room = (canvas.shape[dim] - (inside := counts.blur.inside[dim])) // 2
        places = (torch.arange(length, device=canvas.device) - axis.before).clamp(-room, inside + room - 1)
        canvas = canvas.index_select(dim, places % canvas.shape[dim])
    return canvas.reshape(1, 1, *blur.shape)


def _misfits(counts: Counts, fitted: Tensor) -> bool:
    fitted, weight = fitted / counts.unit, _at_samples(counts, counts.weight)
    seen, deviation = weight > 0, counts.deviation(fitted) / weight.sqrt()
    y, reblurred = _at_samples(counts, counts.y), _at_samples(counts, counts.blur.forward(counts.start))
    y, fitted, reblurred = ((each / deviation)[seen] for each in (y, fitted, reblurred))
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
        network: Any = method.denoiser or shipped("counted", method.device)
        posed, unit = _posed(block), block.unit
        counts = Counts(*posed)
        if isinstance(network, PhotonNetwork):
            solved = _unrolled(network, posed, counts, method)
        else:
            del posed  # `counts` has its own copy
            solved = _in_rounds(network, counts, method)
        least = float(unit.offset + unit.span * min(block.zero, block.lower_bound))

        def outward(canvas: Tensor) -> Tensor:
            above_offset = _image(canvas, counts, block.blur).to(block.y)
            return unit.outward(above_offset.add_(block.lower_bound)).clamp_(min=least)

        x, fitted = (
            outward(solved.x),
            unit.outward(solved.fitted.reshape(block.y.shape).to(block.y) + block.lower_bound),
        )
        is_clean = (
            block.blur.is_identity and block.noise is not None and not (block.noise.estimated or block.noise.dark)
        )
        if is_clean:  # with no blur, and said to have no noise
            y = unit.outward(block.y)
            x = y if block.measured is None else y.where(block.measured, x)
            fitted = x.clone()
        uncertainty = None
        if solved.standard_error is not None and "uncertainty" in method.extras:
            uncertainty = float(unit.span) * _image(solved.standard_error, counts, block.blur).to(block.y)
        return Restoration(
            x=x,
            p=x.new_empty(0) if solved.p is None else outward(solved.p),
            fitted=fitted if "residual" in method.extras else None,
            uncertainty=uncertainty,
            noise=float(unit.span) * block.level,
            iterations=solved.iterations,
            settings={"solver": "counted"} | ({"denoiser": "counted"} if method.denoiser is None else {}),
            warnings=[MISFIT] if not is_clean and _misfits(counts, solved.fitted) else [],
        )

    def check(self, m: Measurement, result: Restoration, method: Method) -> Restoration:
        notes = ["it was restored as photon-limited data", *result.notes]
        return replace(result, notes=notes, warnings=[*result.warnings, *[NO_ANCHOR] * (method.anchor is not None)])
