"""One step of `converge`, and its choice of θ. docs/method.md has the proof."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from costa.linalg import dot, norm
from costa.operators.complex_images import widened
from costa.stabilizer.anderson import Anderson
from costa.stabilizer.blend import Step

# The odds θ/(1 − θ) fall from the first by a factor at a time, and from the least to 0.
FIRST_ODDS, FALL, LEAST_ODDS = 4.0, 4.0, 1 / 256
# With no risk estimate they begin here, and never fall.
BLIND_ODDS = 0.25
# x has settled at a θ once its step is under this share of its way since θ last fell.
SETTLED = 0.15
# The search ends when the risk is this many times its least. On the way down, it may first rise a little.
PATIENCE = 1.05
# An envelope begins at HEADROOM times the residual, and shrinks at a rate between those for θ = 0 and θ = 1.
HEADROOM, SLOWEST_RATE, FASTEST_RATE = 3.0, 0.96, 0.75
# The ball that x stays in, in units of the largest of ‖p‖, ‖x0 − p‖ and a white image.
REACH = 4.0
# Acceleration moves x by at most this many residuals.
LEAP = 300.0
# Residuals within this many roundings of x say nothing about T.
ROUNDING = 32

# For each image, the estimated risk of the first iterate over that of the second.
RiskRatio = Callable[[Tensor, Tensor], Tensor]


class Pull:
    """x ← (1 − θ)T(x) + θp, with θ held. An image rests once its residual is under `enough`."""

    def __init__(self, p: Tensor, theta: float, enough: Tensor) -> None:
        self.p, self.enough = widened(p.detach()), enough
        self.share = torch.full_like(enough, 1 - theta)
        self.converged = self.abandoned = torch.zeros_like(enough, dtype=torch.bool)
        self.calls = torch.zeros_like(enough, dtype=torch.long)
        self.finished = False

    def __call__(self, x: Tensor, black_box: Tensor) -> Step:
        offset, u = x - self.p, black_box - self.p
        reach = norm(u)
        moving = ~(self.converged | self.abandoned)
        self.calls += moving
        finite = reach.isfinite()
        failed = moving & ~finite
        u = torch.where(finite, u, 0)  # a failed step goes back to p
        new, arrived, hopeless = self._next(x, offset, u, moving, failed)
        new = torch.where(moving, (self.p + new).to(x.dtype), x)
        self.share = torch.where(hopeless, 0, self.share)
        self.converged = self.converged | moving & ~failed & arrived
        self.abandoned = self.abandoned | hopeless
        self.finished = bool((self.converged | self.abandoned).all())  # the step's one wait for the device
        return Step(new, torch.where(moving | finite, reach, 0), self.share, norm(new - self.p))

    def _residual(self, offset: Tensor, u: Tensor) -> Tensor:
        return norm(self.share * u - offset)

    def _next(self, x: Tensor, offset: Tensor, u: Tensor, moving: Tensor, failed: Tensor) -> tuple[Tensor, ...]:
        """The next x − p; whether that is the end; and whether the image is given up."""
        return self.share * u, self._residual(offset, u) <= self.enough, failed


class AdaptivePull(Pull):
    """Each image's θ first falls, for as long as the risk does. After its first rise, it only rises.

    Iterates are kept as their offsets from p.
    """

    def __init__(self, p: Tensor, x0: Tensor, enough: Tensor, white: Tensor, risk_ratio: RiskRatio | None) -> None:
        super().__init__(p, 0.0, enough)
        self.radius = REACH * norm(self.p).maximum(white).maximum(norm(x0.detach() - self.p))
        self.risk_ratio, self.anderson = risk_ratio, Anderson()
        self.odds = torch.full_like(enough, BLIND_ODDS if risk_ratio is None else FIRST_ODDS)
        self.share = 1 / (1 + self.odds)
        self.envelope = torch.full_like(enough, math.inf)
        self.has_risen = self.converged
        self.best = self.at_last_change = torch.zeros_like(self.p)
        self.best_odds = self.odds

    def _next(self, x: Tensor, offset: Tensor, u: Tensor, moving: Tensor, failed: Tensor) -> tuple[Tensor, ...]:
        self.anderson.remember(offset, u)
        rounding = ROUNDING * torch.finfo(x.dtype).eps * norm(widened(x))
        residual = self._residual(offset, u)
        small = residual <= self.enough
        rises = failed | (self.share * norm(u) > self.radius) | (residual > self.envelope.maximum(rounding))
        falls = torch.zeros_like(rises)
        if self.risk_ratio is not None:
            candidate = self._accelerated(offset, u, rounding)
            settled = small | (norm(candidate - offset) <= SETTLED * norm(candidate - self.at_last_change))
            scored = settled & ~rises & (self.odds <= FIRST_ODDS)
            ratio = self.risk_ratio(*((self.p + each).to(x.dtype) for each in (candidate, self.best))).view_as(small)
            rises = rises | scored & (ratio > PATIENCE) & (norm(candidate) > norm(self.best))
            falls = scored & ~rises & ~self.has_risen & (self.odds > 0) & (norm(u) <= self.radius)
            better = scored & (ratio <= 1)
            self.best = torch.where(better, candidate, self.best)
            self.best_odds = torch.where(better & falls, self.odds, self.best_odds)
        self._change_theta(moving & rises, moving & falls, u)
        changed = rises | falls
        self.at_last_change = torch.where(changed, offset, self.at_last_change)
        self._shrink_envelope(changed, self._residual(offset, u))

        arrived = small & ~changed
        new = torch.where(arrived | failed, self.share * u, self._accelerated(offset, u, rounding))
        return new, arrived, failed & (norm(offset) == 0)  # no θ mends a T that fails at p itself

    def _change_theta(self, rises: Tensor, falls: Tensor, u: Tensor) -> None:
        """A rise at least doubles the odds, undoes the falls since the least risk, and keeps x in the ball."""
        higher = (2 * self.odds).maximum(self.best_odds).maximum(norm(u) / self.radius - 1)
        lower = torch.where(self.odds > LEAST_ODDS, self.odds / FALL, 0)
        self.odds = torch.where(rises, higher, torch.where(falls, lower, self.odds))
        self.share = torch.where(self.abandoned, 0, 1 / (1 + self.odds))
        self.has_risen = self.has_risen | rises

    def _shrink_envelope(self, anew: Tensor, residual: Tensor) -> None:
        rate = FASTEST_RATE + (SLOWEST_RATE - FASTEST_RATE) * self.share
        self.envelope = rate * torch.where(anew | self.envelope.isinf(), HEADROOM * residual, self.envelope)

    def _accelerated(self, offset: Tensor, u: Tensor, rounding: Tensor) -> Tensor:
        """The plain step, and a leap towards Anderson's that stays in the ball. A high θ needs none."""
        plain, residual = self.share * u, self._residual(offset, u)
        leap = self.anderson.fixed_point(self.share) - plain
        longest = (LEAP * residual).minimum(self.radius - norm(plain)).clamp(min=0)
        onward = dot(plain + leap - offset, (plain - offset).conj()).real > 0
        allowed = (self.odds <= FIRST_ODDS) & (residual > rounding) & (norm(leap) > 0) & onward
        return plain + torch.where(allowed, leap * (longest / norm(leap)).clamp(max=1), 0)
