"""The user's own T, which holds its y, so that it cannot be run again on other measurements."""

import math
from dataclasses import replace
from typing import Any

import torch

from costa.linalg import Map
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.measurement.scaled import measured_samples, scaled
from costa.operators.data_term import column
from costa.restoration.residual import noise_deviation
from costa.restoration.result import Restoration
from costa.restoration.solving.black_boxes import RADIUS, settled, within
from costa.stabilizer.risk import RiskEstimate, blend_weight


def around_operator(m: Measurement, default: Restoration, operator: Map, iterations: int | None) -> Restoration:
    """T sees the whole batch in the user's unit, so it runs once the blocks of the default result are joined."""
    if default.bound is None:  # y is flat, and was left as it is
        return default
    p, bound = default.p, column(default.bound, default.p)
    white = torch.where(bound > 0, bound / (RADIUS * math.sqrt(p[0].numel())), 1)
    inner = scaled(replace(m, noise=m.noise or NoiseModel(default.noise)))
    # A blurred picture has been inspected, so its default result knows of hot pixels, clipping and photon noise.
    risk = RiskEstimate(inner.data_term(), inner.level, inner.unit.span, p, default.x if m.operator.is_blur else None)
    run = settled(operator, p, iterations, risk, white)
    x, share = p + (run.image - p).nan_to_num(0, 0, 0), 1 - run.theta[-1].to(p)
    # At 1/share, the blend is T's own output at the point where the run settled.
    weight = blend_weight(p, x, risk.truth(x)).clamp(min=0).minimum(1 / share)
    x = within(torch.lerp(p, x, column(weight, p)), p, bound)
    settings = {"solver": "operator"} | {key: value for key, value in default.settings.items() if "anchor" in key}
    traces: dict[str, Any] = {"eta": run.eta, "theta": run.theta, "iterations": len(run.eta), "settings": settings}
    residual, inspected = default.residual, default.details.inspected
    if inspected is not None:  # or else y is flat
        change = m.operator.forward(x - default.x) / noise_deviation(inspected, default.noise, m.y)
        measured = measured_samples(m)
        residual = residual - (change if measured is None else change.where(measured, 0))
    return replace(default, x=x, residual=residual, black_box_share=weight * share, **traces)
