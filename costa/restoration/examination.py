"""From one blurred image to its Measurement: which pixels count, in what unit, and with what noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from costa.diagnosis.level import needed_level
from costa.diagnosis.limits import find_border, find_clipped, grown
from costa.diagnosis.photon_noise import Counting, find_counting, passes_texture
from costa.diagnosis.spikes import find_spikes
from costa.errors import CostaError
from costa.measurement.photons import PhotonNoise
from costa.measurement.white_noise import image_noise
from costa.operators.filling import filled
from costa.restoration.measurement import Degradation, Measurement, Unit

# An image that spans less than this is stretched, as is 12 bits stored in 16.
NARROW = 0.25
# The range of a blurred photograph. Stretching to the whole of [0, 1] costs 0.2 dB.
USUAL_CONTRAST = 0.7
# The level of a photon count is raised only for errors that clearly go beyond the photons'.
PHOTON_MARGIN = 1.3
# The least level for a kernel that is wholly uncertain.
KERNEL_ERROR_LEVEL = 0.02
SAMPLES = 200_000


class Findings(NamedTuple):
    measurement: Measurement
    border: Tensor | None  # (1, h, w): black that is no part of the picture
    counts: dict[str, int]  # pixels that were left out, by cause
    counting: Counting | None
    white: float  # the level of the white noise alone, in the unit of y


def _quantum(y: Tensor) -> float:
    """The step between counts. One photon on a black ground is no hot pixel."""
    steps = y.flatten()[:: 1 + y.numel() // SAMPLES].unique().diff()
    return steps.min().item() if len(steps) > 1 else 0.0


def _refilled(y: Tensor, measured: Tensor) -> Tensor:
    return torch.cat([filled(plane[None, None], seen)[0] for plane, seen in zip(y, measured, strict=True)])


def _unit(y: Tensor, level: float, counting: Counting | None, stretch: bool) -> Unit:
    low, high = y.min().item(), y.max().item()
    if counting is not None:
        return Unit(counting.ground, high - counting.ground)
    if not stretch:
        return Unit()
    offset = low if abs(low) > high - low else 0.0  # a pedestal, and not just dark greys
    span = max(high - offset, 10 * level)
    return Unit(offset, span / USUAL_CONTRAST) if 0 < span < NARROW else Unit()


def _automatic_noise(y: Tensor, degradation: Degradation, measured: Tensor) -> tuple[float, Counting | None]:
    kernel, scale = degradation.kernel, degradation.scale
    if counting := find_counting(y, measured):
        excess = needed_level(counting.stabilized(y), kernel, scale, measured)
        # Far under 1, what grew with the light was the picture's own fine texture.
        if excess > 1 / PHOTON_MARGIN**2 or not passes_texture(kernel, scale):
            return counting.level * (excess if excess > PHOTON_MARGIN else 1), counting
    return max(needed_level(y, kernel, scale, measured), degradation.kernel_error * KERNEL_ERROR_LEVEL), None


def examine(
    y: Tensor,
    degradation: Degradation,
    noise: float | None,
    given: Tensor | None = None,
    ceiling: float | None = None,
    stretch: bool = True,
) -> Findings:
    """y is (C, h, w), and NaN where nothing was measured, as is the case where `given` is False.

    A `noise` in the unit of y is obeyed. `stretch` gives a narrow range the contrast of a photograph.
    """
    kernel, scale = degradation.kernel.to(y), degradation.scale
    measured, counts = y.isfinite(), {}

    def count(cause: str, pixels: Tensor) -> bool:
        counts[cause] = int(pixels.any(0).sum())
        return counts[cause] > 0

    count("not a number", ~measured)
    if given is not None:
        count("masked or transparent", ~given & measured)
        measured &= given
    if not measured.any():
        raise CostaError("no pixel was measured: all are masked, transparent or NaN")
    y = y if measured.all() else _refilled(y, measured)
    white = image_noise(y[None], measured[None]).item()

    def leave_out(cause: str, pixels: Tensor | None, margin: int) -> Tensor:
        if pixels is None or not (pixels := pixels & measured).any():
            return y
        rest = measured & ~(grown(pixels, margin) if margin else pixels)
        if not rest.any():
            return y
        count(cause, measured & ~rest)
        measured.copy_(rest)
        return _refilled(y, measured)

    # Resampling and compression smear the edge of a border or a light into the next pixels.
    y = leave_out("black border", border := find_border(y, measured, kernel, scale, white), 2)
    least = max(white, _quantum(y), 1e-3 * (y.max() - y.min()).item())
    beside_holes = grown(~measured, 1)  # any pixel stands out from a filling
    for cause in ("hot or dead", "hot or dead, in clusters"):
        y = leave_out(cause, find_spikes(y, kernel, scale, least) & ~beside_holes, 0)
        if cause not in counts:
            break
    if clusters := counts.pop("hot or dead, in clusters", 0):
        counts["hot or dead"] += clusters
    top = y.max().item()
    y = leave_out("clipped", clipped := find_clipped(y, measured, kernel, scale, white, ceiling), 1)
    clipped = clipped if "clipped" in counts else None

    level, counting = _automatic_noise(y, degradation, measured) if noise is None else (noise, None)
    unit = _unit(y, level, counting, stretch)
    growth = None
    if counting is not None:
        growth = PhotonNoise(counting.dark / counting.level**2, counting.slope * unit.span / counting.level**2)
    measurement = Measurement(
        y[None] if unit == Unit() else unit.inward(y)[None],
        degradation,
        y.new_tensor([min(level / unit.span, 1 if noise is None else math.inf)]),
        None if measured.all() else measured[None],
        growth,
        None if clipped is None else clipped[None],
        (top - unit.offset) / unit.span,
        unit,
    )
    border = border if "black border" in counts else None
    return Findings(measurement, border, {cause: number for cause, number in counts.items() if number}, counting, white)
