"""The last stage of the pipeline: whether a result explains y, or only amplifies what is wrong with it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from costa.boxes import box_means
from costa.diagnosis.level_features import is_unblurred
from costa.diagnosis.limits import can_ring
from costa.measurement.measurement import Cause, Measurement
from costa.operators.convolution.operator import Convolution
from costa.windows import nine_windows

WINDOW, CELL = 256, 6
# Each limit is passed by one or two in a hundred good results, on simulated files.
MOST_GROWTH, CALM_SLOPE = 3.2, 0.001
MOST_UNDERSHOOT = 0.18
MOST_MISFIT, LEAST_MISFIT, NOISE_MARGIN = 0.42, 0.015, 1.3
MOST_GUESSED = 0.2
DOUBTFUL = "noise and fine detail look alike here, so detail may have been removed: compare, or set --noise"
MISFIT = "the kernel explains this picture poorly, so the result may be worse than the input: check the kernel"
TOO_WIDE = "the kernel may be too wide for this picture, and the result worse than the input: try a smaller one"


class Verdict(NamedTuple):
    ringing: float  # above 1 if detail has grown where y is calm, or swings far under black
    misfits: bool  # blurring the result does not give y back


def _cell_slopes(image: Tensor) -> Tensor:
    smooth = box_means(image, 3)
    squares = smooth.diff(dim=2)[..., :-1].square() + smooth.diff(dim=3)[..., :-1, :].square()
    return avg_pool2d(squares.mean(1, keepdim=True), CELL).flatten().sqrt()


def misfits(y: Tensor, fitted: Tensor, reblurred: Tensor, noise: float, least: float = 0.0) -> bool:
    """Whether the fit leaves much of these samples unexplained, beyond white noise and beyond `least`.

    The yardstick is what blurring y once more would change.
    """
    unexplained, changed = ((y - each).var(correction=0).item() for each in (fitted, reblurred))
    return unexplained - NOISE_MARGIN * noise**2 > max(MOST_MISFIT**2 * changed, least**2)


def _window_misfits(y: Tensor, x: Tensor, seen: Tensor, operator: Convolution, white: float) -> bool:
    scale, reach = operator.scale, max(axis.samples for axis in operator.reach) + 1
    inside = torch.zeros_like(seen)
    inside[..., reach:-reach, reach:-reach] = seen[..., reach:-reach, reach:-reach]
    if inside.count_nonzero() < 400:
        return False
    blur = Convolution(operator.kernel, tuple(y.shape[2:]), scale, "circular").data_term(y)
    reblurred = blur.forward(y.repeat_interleave(scale, 2).repeat_interleave(scale, 3))
    y, fitted, reblurred = (image.masked_select(inside) for image in (y, blur.forward(x), reblurred))
    return misfits(y, fitted, reblurred, white, LEAST_MISFIT)


def check(measurement: Measurement, x: Tensor) -> Verdict:
    """For a photograph, and its result x in the user's unit. The cost is flat."""
    blur = measurement.blur
    assert measurement.noise is not None
    x, scale, before, after, misfitting, undershoots = blur.picture(x), blur.scale, [], [], [], []
    black = torch.minimum(measurement.unit.inward(x.new_zeros(1))[0], 3 * measurement.y.min().clamp(max=0))
    for window in nine_windows(measurement.y.shape[2:], WINDOW):
        enlarged = [slice(scale * axis.start, scale * axis.stop) for axis in window]
        y = measurement.y[:, :, *window]
        seen = (
            torch.ones_like(y, dtype=torch.bool)
            if measurement.measured is None
            else measurement.measured[:, :, *window]
        )
        part = measurement.unit.inward(x[:, :, *enlarged])
        whole = max_pool2d((~seen).any(1).float()[..., :-1, :-1], CELL).flatten() == 0
        before.append(_cell_slopes(y)[whole])
        after.append(_cell_slopes(avg_pool2d(part, scale) if scale > 1 else part)[whole])
        undershoots.append((black - part).clamp(min=0).square().mean().sqrt() / (y.std() + 0.02))
        if not measurement.noise.grows and can_ring(blur.kernel.pattern, scale):
            misfitting.append(_window_misfits(y, part, seen, blur, measurement.white))
    calm = [torch.cat(slopes).nanquantile(0.25) for slopes in (before, after)] if sum(map(len, before)) >= 16 else []
    growth = float(calm[1] / (calm[0] + CALM_SLOPE)) if calm else 0.0
    return Verdict(
        max(growth / MOST_GROWTH, float(max(undershoots)) / MOST_UNDERSHOOT), 3 * sum(misfitting) > len(misfitting)
    )


def warnings_of(m: Measurement, verdict: Verdict) -> list[str]:
    """The gravest sign of harm, if there is any."""
    assert m.noise is not None
    advice = "" if m.noise.estimated else ", and try --noise auto"
    if verdict.ringing > 1:
        return [f"the result amplifies noise or rings, and may be worse than the input: check the kernel{advice}"]
    if verdict.misfits:
        return [MISFIT + advice]
    guessed = sum(m.left_out.get(cause, 0) for cause in (Cause.CLIPPED, Cause.HOT_OR_DEAD)) / m.y[0, 0].numel()
    if guessed > MOST_GUESSED:
        return [f"{guessed:.0%} of the picture is clipped or sharper than the kernel allows, and had to be guessed"]
    if m.noise.doubtful:
        return [DOUBTFUL if is_unblurred(m.blur.kernel.pattern, m.blur.scale) else TOO_WIDE]
    if m.noise.estimated or not can_ring(m.blur.kernel.pattern, m.blur.scale):
        return []
    level, white = (float(each * m.unit.span) for each in (m.level, m.white))
    amplified = f"the noise is about {white:.4f}, so a level of {level:.4f} amplifies it: try --noise auto"
    return [amplified] if level < white / 2.5 else []
