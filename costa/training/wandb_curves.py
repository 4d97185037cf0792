"""The evaluation's curves in W&B, under keys whose number does not grow."""

from typing import Any

import numpy as np

# W&B's line plots keep 10,000 rows.
MOST_POINTS, MOST_LINES = 250, 32
ACROSS_STEPS = ("eta", "theta", "psnr_stabilized")
ACROSS_RUNS = (*ACROSS_STEPS, "psnr_vanilla", "psnr_converged")

Curves = dict[str, list[float]]


def remembered(history: dict[int, Curves], step: int, curves: dict[str, np.ndarray]) -> dict[int, Curves]:
    """`history` with thinned `curves`. When it is full, the line that lies closest to its neighbours goes."""
    points = np.unique(np.linspace(0, len(curves["eta"]) - 1, MOST_POINTS).round().astype(int))
    thinned = {"iteration": (points + 1).tolist()} | {name: curves[name][points].tolist() for name in ACROSS_RUNS}
    history = history | {step: thinned}
    if len(history) > MOST_LINES:
        steps = np.array(sorted(history))
        del history[int(steps[1 + np.argmin(steps[2:] - steps[:-2])])]
    return history


def log_across_steps(run: Any, history: dict[int, Curves]) -> None:
    from wandb.plot import line_series

    labels, charts = [f"step {step}" for step in history], {}
    for name in ACROSS_STEPS:
        xs, ys = ([curves[key] for curves in history.values()] for key in ("iteration", name))
        charts[f"pnp/{name}_by_step"] = line_series(xs, ys, labels, title=name, xname="iteration")
    run.log(charts)


def log_across_runs(run: Any, curves: Curves) -> None:
    """As plain metrics over the iteration, which W&B overlays for the runs that are shown."""
    axis, keys = "pnp_final/iteration", [f"pnp_final/{name}" for name in ACROSS_RUNS]
    run.define_metric(axis, hidden=True)
    for key in keys:
        run.define_metric(key, step_metric=axis)
    for row in zip(*(curves[name] for name in ("iteration", *ACROSS_RUNS)), strict=True):
        run.log(dict(zip((axis, *keys), row, strict=True)))
