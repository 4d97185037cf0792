"""restore on twelve physics, beside its p and deepinv's total variation, with its time and calls of A."""

import time
from typing import Any

import torch
from deepinv import optim
from deepinv.physics import LinearPhysics
from torch import Tensor

import costa
from benchmarks.measuring import Rows
from benchmarks.physics_cases import PHYSICS, Counter, measure_with
from costa.datasets.locate import find_images
from costa.datasets.pictures import load_picture
from costa.images.metrics import psnr
from costa.operators.adapter.dispatch import data_term


def _quality(x: Tensor, clean: Tensor) -> Tensor:
    return psnr(x.flatten(2, -2), clean.flatten(2, -2))


def _total_variation(y: Any, physics: LinearPhysics, noise: float, clean: Tensor) -> float:
    """FISTA at its best λ, which is picked with the clean images, in steps of 2.5 until both neighbours are worse."""
    data = data_term(physics, y)
    lipschitz = data.lipschitz.max().item()
    # From Aᵀy, it would take thousands of iterations to fill the holes.
    starts, scores = {0: data.smooth_estimate(10 / data.lipschitz)}, {}

    def score(step: int, nearest: int) -> float:
        if step not in scores:
            lam, start = 0.2 * 2.5**step * noise * lipschitz**0.5, starts[nearest]
            prior = optim.TVPrior(n_it_max=3)
            prior.explicit_prior = False  # skips the cost, which deepinv cannot compute for a stack
            solver = optim.FISTA(optim.L2(), prior, lam, 0.95 / lipschitz, max_iter=60 if scores else 100)
            starts[step] = solver(y, physics, init=(start, start))
            scores[step] = _quality(starts[step], clean).mean().item()
        return scores[step]

    best = 0
    while (better := max((best, best - 1, best + 1), key=lambda step: score(step, best))) != best and abs(best) < 5:
        best = better
    return scores[best]


@torch.no_grad()
def measure(images: int = 4, size: int = 64) -> Rows:
    crops = torch.cat([load_picture(file, size) for file in find_images("CBSD10")[:images]])
    _, physics, y = measure_with(PHYSICS["Demosaicing"], crops[:1])
    costa.restore(y, physics, 0.01)  # loads the models
    for name, setting in PHYSICS.items():
        clean, physics, y = measure_with(setting, crops)
        counter, began = Counter(physics), time.process_time()
        result = costa.restore(y, physics, setting.noise)
        seconds, calls = (time.process_time() - began) / images, counter.calls
        ours, p = _quality(result.x, clean), _quality(result.p, clean)
        rivals = f"p {p.mean():.2f} (worst margin {(ours - p).min():+.2f})"
        baseline = _total_variation(y, physics, setting.noise, clean)
        yield name, ours.mean().item(), f"{rivals}, TV {baseline:.2f}, {seconds:.2f} s an image, {calls} calls of A"
