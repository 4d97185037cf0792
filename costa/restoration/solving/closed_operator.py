"""The user's own T, which holds its y, so that the judge cannot run it on other measurements.

No rule can tell the truth from a plausible fake of it. So T's result is taken whole unless it shows itself to be no
better than our network's q. Otherwise q stands in for the truth, and only what it confirms is kept.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from costa.linalg import Map, dot, norm
from costa.measurement.measurement import Measurement
from costa.measurement.scaled import measured_samples
from costa.operators.data_term import column
from costa.restoration.result import Restoration
from costa.restoration.solving.black_boxes import RADIUS, settled, within
from costa.restoration.solving.judge import is_determined, share_by_q
from costa.stabilizer.pull import FIRST_THETA

# For each sign of a result that knows more than q: where belief begins, and where it is whole. Chosen on BSD32.
GAIN_COSINE, NOISE_COSINE, SIGHT, MISFIT = (0.15, 0.25), (0.22, 0.11), (3.0, 2.0), (1.15, 1.05)


def _cosine(a: Tensor, b: Tensor) -> Tensor:
    return dot(a.conj(), b).real / (norm(a) * norm(b))


def _belief(sign: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((sign.flatten() - ends[0]) / (ends[1] - ends[0])).nan_to_num(0).clamp(0, 1)


def _share(m: Measurement, default: Restoration, step: Tensor) -> Tensor:
    """(B,): how much of the step from p to take.

    A step towards the truth holds q's gain over p. Its remainder is what q could not tell from y, so it is unrelated
    to q's residual, and y sees hardly more of it than of that gain. And the truth leaves nothing of y but its noise.
    """
    p, q, measured = default.p, default.x, measured_samples(m)

    def seen(y: Tensor) -> Tensor:
        y = y if measured is None else torch.where(measured, y, 0)
        return y.to(torch.promote_types(y.dtype, torch.float64))

    residual, misfit = (seen(m.y - m.operator.forward(x)) for x in (q, p + step))
    noise = column(default.noise, m.y) * norm(seen(torch.ones_like(m.y))) * math.sqrt(1 + m.y.is_complex())
    gain, step = (q - p).double(), step.double()
    held = dot(step, gain) / dot(gain, gain)
    remainder = step - held * gain
    new, known = (seen(m.operator.forward(each.to(p))) for each in (remainder, gain))
    sight = (norm(new) / norm(known)).flatten() * (norm(gain) / norm(remainder)).flatten()
    belief = _belief(_cosine(step, gain), GAIN_COSINE) * _belief(sight.square(), SIGHT)
    belief = belief * _belief((norm(misfit) / noise.maximum(norm(residual))).square(), MISFIT)
    data = m.operator.data_term(torch.zeros_like(m.y))
    # Where A only drops components, q copies the others from y, noise and all, and its residual tells nothing.
    if not data.is_all_or_nothing or is_determined(data).all():
        belief = belief * _belief(_cosine(new, residual).abs(), NOISE_COSINE)
    confirmed = share_by_q(gain, step).clamp(0, 1)
    # The truth itself holds the gain once, or twice where q was cautious. More is an overshoot.
    believed = (2 / held.flatten().clamp(min=2)).nan_to_num(0).maximum(confirmed)
    return torch.lerp(confirmed, believed, belief).to(p)


def around_operator(m: Measurement, default: Restoration, operator: Map, iterations: int | None) -> Restoration:
    """T sees the whole batch in the user's unit, so it runs once the blocks of the default result are joined."""
    assert default.bound is not None
    p, bound = default.p, column(default.bound, default.p)
    white = torch.where(bound > 0, bound / (RADIUS * math.sqrt(p[0].numel())), 1)
    run = settled(operator, p, iterations, white)
    # The pull that even a tame T gets is undone, which leaves T's own output at the point where the run settled.
    step = within(p + (run.image - p).nan_to_num(0, 0, 0) / (1 - FIRST_THETA), p, bound) - p
    earned = _share(m, default, step)
    settings = {"solver": "operator"} | {key: value for key, value in default.settings.items() if "anchor" in key}
    traces: dict[str, Any] = {"eta": run.eta, "theta": run.theta, "iterations": len(run.eta), "settings": settings}
    share = earned * (1 - run.theta[-1].to(p)) / (1 - FIRST_THETA)
    return replace(default, x=p + column(earned, p) * step, black_box_share=share, **traces)
