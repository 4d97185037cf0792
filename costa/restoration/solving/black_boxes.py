"""Black boxes other than our network. Each runs from p, and is judged by q."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from costa.linalg import Map, norm
from costa.operators.data_term import column
from costa.operators.slices import Slices
from costa.restoration.result import Restoration
from costa.restoration.solving.referee import Referee
from costa.solvers.schedule import Schedule
from costa.stabilizer.blend import Contraction
from costa.stabilizer.loop import Run, iterate

# A black box may go this many times as far from p as the stand-in q did.
LEASH = 2.0
MOST_ITERATIONS = 200


@dataclass(frozen=True)
class _Constant:
    p: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.p

    def fixed_point(self) -> Tensor:
        return self.p


def within(x: Tensor, p: Tensor, bound: Tensor) -> Tensor:
    return p + (x - p) * (bound / norm(x - p)).clamp(max=1)


def _wrapped(operator: Map, wrap: Callable[[Map], Map]) -> Map:
    """`wrap` applied to an operator, and to its `image` method if its state is not an image."""
    wrapped: Any = wrap(operator)
    if wrapped is not operator and hasattr(operator, "image"):
        wrapped.image = wrap(operator.image)
    return wrapped


def _refereed(
    operator: Map, anchor: Contraction, p: Tensor, q: Tensor, bound: Tensor, iterations: int | None, leash: bool = True
) -> tuple[Tensor, Tensor, Tensor, Run]:
    """The result, the black box's share in it, its bound, and the run."""
    referee = Referee(p, q, stop_early=iterations is None)
    bound = bound.minimum(LEASH * norm(q - p)).clamp(min=1e-6) if leash else bound
    run = iterate(operator, p, iterations or MOST_ITERATIONS, p=p, anchor=anchor, radius=bound, watch=referee)
    x, share = referee.verdict()
    # ADMM's loop bounds its state, not its image.
    return within(x, p, bound), share * (1 - run.theta.mean(0).to(p)), bound, run


def around_denoiser(
    operator: Map, slices: Slices, anchor: Contraction, p: Tensor, q: Tensor, bound: Tensor, iterations: int | None
) -> tuple[Tensor, Tensor, Tensor, Run]:
    """For one block, in the unit of the networks. A schedule's early steps stray far on purpose."""
    steps = operator.steps if isinstance(operator, Schedule) else iterations
    return _refereed(
        _wrapped(operator, slices.on_volumes), anchor, p, q, bound, steps, not isinstance(operator, Schedule)
    )


def around_operator(default: Restoration, operator: Map, iterations: int | None) -> Restoration:
    """The user's T sees the whole batch in their own unit, so it runs once the blocks are joined."""
    p, bound = default.p, column(default.bound, default.p)
    unit = torch.where(bound > 0, bound / math.sqrt(p[0].numel()), 1)

    def on_departures(step: Map) -> Map:
        def departure(d: Tensor) -> Tensor:
            x = step(p + unit * d)
            return (x - p) / unit if isinstance(x, Tensor) and x.shape == p.shape else x  # the loop names the fault

        return departure

    zero, q = torch.zeros_like(p), (default.x - p) / unit
    d, share, bound, run = _refereed(
        _wrapped(operator, on_departures), _Constant(zero), zero, q, bound / unit, iterations
    )
    settings = {"solver": "operator"} | {key: value for key, value in default.settings.items() if "anchor" in key}
    traces = {"eta": run.eta, "theta": run.theta, "iterations": len(run.eta), "settings": settings}
    return replace(default, x=p + unit * d, black_box_share=share, bound=(unit * bound).flatten(), **traces)  # type: ignore[arg-type]
