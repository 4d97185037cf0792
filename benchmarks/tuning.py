"""The search for two positive settings, on BSD32 with generated kernels."""

from collections.abc import Callable
from statistics import fmean

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from costa.images.metrics import psnr
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated

NOISE = 0.02


def problem(name: str, index: int) -> Problem:
    """The protocol's problems, with generated shakes in place of Levin's."""
    if name.startswith("sr"):
        return Problem(f"gaussian:{(0.7, 1.2, 1.6, 2.0)[index % 4]}", int(name[2:]), NOISE)
    return Problem(f"motion:{index}" if name == "motion" else "gaussian:1.6", noise=NOISE)


def tune(
    reconstruct: Callable[[Simulated, float, float], Tensor],
    name: str,
    crops: list[Tensor],
    start: tuple[float, float],
    trials: int,
) -> tuple[float, float, float, float]:
    """The best two settings, their mean PSNR, and that of `start`. Nelder and Mead's search, on logarithms."""
    cases = [problem(name, index).measure(crop, index) for index, crop in enumerate(crops)]
    scores: dict[tuple[float, ...], float] = {}

    def loss(point: np.ndarray) -> float:
        settings = tuple(np.exp(point).tolist())
        scores[settings] = fmean(psnr(reconstruct(m, *settings), m.clean).item() for m in cases)
        return -scores[settings]

    simplex = np.log(start) + np.array([[0, 0], [0.6, 0], [0, 0.6]])
    options = {"initial_simplex": simplex, "maxfev": trials, "xatol": 0.15, "fatol": 0.01}
    minimize(loss, simplex[0], method="Nelder-Mead", options=options)
    first, second = best = max(scores, key=scores.__getitem__)
    return first, second, scores[best], next(iter(scores.values()))
