"""The estimate of the risk ‖x − truth‖², by which `converge` chooses θ and `restore` its blend weight.

Whatever is made from y alone has the risk ‖x − m‖² plus a constant, where m is the mean of the posterior. So q, our
network's estimate of m, stands in for the truth. But a black box may know more than y tells q. Its result then holds
q's gain over p, and the rest of it cannot be predicted from y. Such an x stands in for the truth itself, and so does
one that is too near q to be told from it.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from costa.denoisers.loading import load_own
from costa.linalg import dot, norm
from costa.operators.complex_images import as_channels
from costa.operators.data_term import NOISE_FLOOR, DataTerm, column
from costa.operators.slices import Slices
from costa.solvers.schedule import Schedule

# Runs of the network's schedule, each from the last. One fills in less than a patient solver does, on MRI above all.
PASSES = 3
# On BSD32, the truth's step from p has a cosine of 0.11 or more with q's.
LEAST_COSINE = 0.08
# There, at most 0.2 of the length of the rest can be predicted, and over 0.3 for the first step of every solver tried.
MOST_PREDICTED = 0.3
# q errs too, as the change from its first pass to its last shows. Within this many such changes, nothing can be ranked.
RESOLUTION = 2.0
# But q is better than p: the doubt reaches at most this share of the way there.
MOST_DOUBT = 0.75


@cache
def _network(device: torch.device, dtype: torch.dtype) -> Any:
    return load_own("compact").to(device, dtype)


def blend_weight(p: Tensor, x: Tensor, truth: Tensor) -> Tensor:
    """(B,): the t for which (1 − t)p + tx is nearest to `truth`."""
    step = as_channels(x - p)
    return (dot(as_channels(truth - p), step) / dot(step, step)).flatten().nan_to_num(0)


def _orthonormal(vectors: list[Tensor]) -> list[Tensor]:
    basis: list[Tensor] = []
    for vector in vectors:
        for earlier in basis:
            vector = vector - dot(vector, earlier) * earlier
        basis.append((vector / norm(vector)).nan_to_num(0))
    return basis


def _passes(data: DataTerm, noise: Tensor, p: Tensor) -> Iterator[Tensor]:
    slices = Slices(p)
    q = slices.split(p)
    for _ in range(PASSES):
        schedule = Schedule(_network(p.device, p.dtype), slices.data(data.rough()), slices.repeat(noise))
        for _ in range(schedule.steps):
            q = schedule(q)
        yield slices.join(q)


class RiskEstimate:
    """For one run. `data` and `noise` are in the unit of the networks; p, q and every x are `unit` times that."""

    @torch.no_grad()
    def __init__(self, data: DataTerm, noise: Tensor, unit: Tensor | float, p: Tensor, q: Tensor | None = None) -> None:
        self.p = as_channels(p.detach())
        unit, slices = column(unit, self.p), Slices(self.p)
        passes = [unit * each for each in _passes(data, noise, self.p / unit)] if q is None else [q]
        self.q = passes[-1]
        self.doubt = (RESOLUTION * norm(self.q - passes[0])).minimum(MOST_DOUBT * norm(self.q - self.p))
        sigma = slices.repeat((noise / data.lipschitz.sqrt()).clamp(NOISE_FLOOR, 1))
        denoise = slices.on_volumes(lambda x: _network(x.device, x.dtype)(x, sigma))
        # What solvers do: they fit the residual, denoise, smooth and change the contrast.
        p, q = self.p / unit, self.q / unit
        smoothing = sum(q.roll(shift, axis) - q for shift in (-1, 1) for axis in (-1, -2))
        usual_steps = [data.gradient(p), data.gradient(q), denoise(p) - p, denoise(q) - q, smoothing, q]
        self.gain, *self.predictors = _orthonormal([q - p, *usual_steps])
        self.made_from_y = torch.zeros_like(norm(q), dtype=torch.bool)

    def truth(self, x: Tensor) -> Tensor:
        """What stands in for the truth when x, the run's latest iterate, is scored."""
        x = as_channels(x)
        direction = (x - self.p) / norm(x - self.p)
        cosine = dot(direction, self.gain)
        predicted = sum(dot(direction, each).square() for each in self.predictors)
        # A solver's later drift is as hard to predict as the truth, but its first steps have given it away.
        self.made_from_y = self.made_from_y | (predicted > MOST_PREDICTED**2 * (1 - cosine.square()))
        knows_more = (cosine > LEAST_COSINE) & ~self.made_from_y
        as_good = norm(x - self.q) < self.doubt
        return torch.where(knows_more | as_good, x, self.q)

    def ratio(self, x: Tensor, other: Tensor) -> Tensor:
        """(B,): the risk of x over that of `other`."""
        truth = self.truth(x)
        return (norm(as_channels(x) - truth) / norm(as_channels(other) - truth)).square().flatten()
