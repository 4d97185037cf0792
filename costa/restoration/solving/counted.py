"""From one inspected block of counted light to its Restoration."""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.linalg import norm
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.filling import filled
from costa.restoration.blocks import Tiling
from costa.restoration.method import Method, shipped
from costa.restoration.result import Details, Restoration
from costa.solvers.counted.canvas import smoothed
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import restore_counts, round_lengths

BLOCK_VOXELS = 3 * 2**20
# Blocks have open borders, so they need overlap only by the core of the kernel, and by what the network looks at.
CORE, CONTEXT, GRID = 0.3, 10, 8
# In a volume, overlap is paid for along three axes. With this much, a cut costs a few hundredths of a decibel.
VOLUME_CONTEXT = 6
# A sample with less weight than this is a hole.
UNSURE = 0.02
# What a result may leave unexplained, against what blurring y once more would change.
MOST_MISFIT = 0.3
MISFIT = "the kernel explains this picture poorly, so sizes and peaks in the result may be wrong: check the kernel"


def counted_tiling(m: Measurement, voxels: int = BLOCK_VOXELS) -> Tiling:
    """The cut that leaves the least work."""
    assert isinstance(m.operator, Convolution)
    scales, grids = [axis.scale for axis in m.operator.reach], (1, GRID, GRID)[-m.y.ndim + 2 :]
    cores, context = m.operator.kernel.reach_of_all_but(CORE), VOLUME_CONTEXT if m.y.ndim == 5 else CONTEXT
    margins = [-(-(core + context) // (s * grid)) * grid for core, s, grid in zip(cores, scales, grids, strict=True)]

    def cuts(length: int, margin: int) -> list[tuple[int, int]]:
        """The side of a block, and that of all blocks together."""
        counts = {round(1.25**k) for k in range(3, 60) if length >= 2 * margin * round(1.25**k)}
        return [(length, length)] + [(-(-length // n) + 2 * margin, length + 2 * margin * (n - 1)) for n in counts]

    def cost(choice: tuple[tuple[int, int], ...]) -> tuple[int, int]:
        return max(math.prod(side for side, _ in choice) * math.prod(scales), voxels), math.prod(n for _, n in choice)

    best = min(product(*map(cuts, m.y.shape[2:], margins)), key=cost)
    return Tiling(tuple(side for side, _ in best), tuple(margins), grids)


def _counts(m: Measurement, blur: Convolution) -> Counts:
    assert m.noise is not None and m.floor is not None

    def volume(image: Tensor) -> Tensor:
        return image.float().reshape(1, -1, *image.shape[-2:])

    (dark, slope), y = m.noise.line, volume(m.y - m.floor)
    weight = torch.ones_like(y) if m.measured is None else volume(m.measured.expand_as(m.y))
    if m.variance is not None:  # what is noisier than the line says counts for less
        expected = dark + slope * (m.y - m.noise.ground).clamp(min=0)
        sure = volume((2 * expected / m.variance).nan_to_num(1).clamp(0, 1))
        weight = weight * sure * (counts := sure > UNSURE)
        y = filled(y[None], counts[None])[0] if counts.any() else y
    taps = volume(blur.kernel.taps.to(y.device)).clamp(min=0)
    detector = Detector(*torch.tensor([[0.0], [m.noise.ground - m.floor], [dark], [slope]]))
    return Counts(y, weight, taps / taps.sum(), detector, blur.scale, blur.border == "circular")


def _image(canvas: Tensor, counts: Counts, blur: Convolution) -> Tensor:
    """The operator's own x, which may reach beyond the borders of y."""
    for dim, axis, length in zip((-1, -2, -3), blur.reach[::-1], blur.shape[::-1], strict=False):
        room = (canvas.shape[dim] - (inside := counts.blur.inside[dim])) // 2
        places = (torch.arange(length, device=canvas.device) - axis.before).clamp(-room, inside + room - 1)
        canvas = canvas.index_select(dim, places % canvas.shape[dim])
    return canvas.view(1, 1, *blur.shape)


def _misfits(counts: Counts, x: Tensor) -> bool:
    blur, weight = counts.blur, counts.blur.crop(counts.weight)
    y, expected, again = (blur.crop(each) for each in (counts.y, blur.forward(x), blur.forward(counts.start)))
    deviation = counts.deviation(expected)
    left, changed = (smoothed(weight * (y - each) / deviation).square().mean() for each in (expected, again))
    # Smoothing leaves under a twentieth of the noise's variance, which is 1 here.
    return bool(left > 0.25 + MOST_MISFIT**2 * changed)


def solve_counted(m: Measurement, method: Method) -> Restoration:
    """p is what Richardson–Lucy gave before any network. The result is in the user's unit."""
    blur = m.operator
    network: Any = method.denoiser or shipped("counted", method.device)
    assert isinstance(blur, Convolution) and m.floor is not None
    counts = _counts(m, blur)
    with tqdm(desc="rounds", total=len(network.rounds), leave=False, disable=None, delay=2) as bar:
        restored = restore_counts(network, counts, lambda _: bar.update())
    least = float(m.unit.offset + m.unit.span * min(m.zero, m.floor))
    x, p = (
        m.unit.outward(_image(counts.outward(each), counts, blur).to(m.y).add_(m.floor)).clamp_(min=least)
        for each in (restored.x, restored.plain)
    )
    bound, steps = norm(x - p).flatten(), sum(round_lengths(network, counts))
    trace = torch.zeros(steps, 1, dtype=torch.float64, device=x.device)
    settings: dict[str, Any] = (
        {"solver": "counted", "denoiser": "counted"} if method.denoiser is None else {"solver": "counted"}
    )
    details = Details(rms_bound=bound.item() / math.sqrt(x.numel()))
    warnings = [MISFIT] if _misfits(counts, restored.x) else []
    level = float(m.unit.span) * m.level
    return Restoration(x, p, trace, trace, torch.ones_like(level), bound, level, steps, settings, [], warnings, details)
