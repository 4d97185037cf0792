"""One step of `converge`, and its choice of θ. docs/method.md has the proof."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from costa.linalg import norm
from costa.stabilizer.blend import Step

FIRST_THETA = 0.2
# An envelope begins at HEADROOM times the step, and shrinks by RATE an iteration.
HEADROOM, RATE = 2.0, 0.88
# The ball that x stays in, in units of the largest of ‖p‖, ‖x0 − p‖ and a white image.
REACH = 4.0
# Steps within this many roundings of x say nothing about T.
ROUNDING = 32
# After this many steps, the way from p is plain. An image on which T is fitting the noise then gets at least this θ.
REVIEW_STEP, WARY_THETA = 12, 0.8

# Of x: for each image, whether its way from p is mostly noise.
Review = Callable[[Tensor], Tensor]


class Pull:
    """x ← (1 − θ)T(x) + θp. The odds θ/(1 − θ) double when a step breaks its envelope or leaves the ball.

    Each image has its own θ, and rests once its step is under `tolerance`, an RMS in units of `white`.
    """

    def __init__(
        self,
        p: Tensor,
        x0: Tensor,
        theta: float | None,
        tolerance: float,
        white: Tensor | float,
        review: Review | None = None,
    ) -> None:
        self.p, self.adapts = p.detach().double(), theta is None
        size = norm(self.p)
        white_image = torch.ones_like(size) * white * math.sqrt(p[0].numel())
        self.enough = tolerance * white_image
        self.radius = REACH * size.maximum(white_image).maximum(norm(x0.detach() - self.p))
        self.share = torch.full_like(size, 1 - (FIRST_THETA if theta is None else theta))  # 1 − θ
        self.envelope = torch.full_like(size, math.inf)
        self.converged = self.abandoned = torch.zeros_like(size, dtype=torch.bool)
        self.finished, self.review, self.steps = False, review, 0

    def __call__(self, x: Tensor, black_box: Tensor) -> Step:
        u, offset = black_box - self.p, x - self.p
        reach, r = norm(u), norm(offset)
        moving = ~(self.converged | self.abandoned)
        failed = moving & ~reach.isfinite()
        u = torch.where(reach.isfinite(), u, 0)  # a failed step goes back to p
        self.steps += 1
        if self.adapts:
            self._adapt(x, offset, u, moving, failed)
        # No θ mends a T that fails at p itself.
        hopeless = failed & (r == 0) if self.adapts else failed
        self.share = torch.where(hopeless, 0, self.share)
        new = torch.where(moving, (self.p + self.share * u).to(x.dtype), x)
        self.converged = self.converged | moving & ~failed & (norm(new.double() - x) <= self.enough)
        self.abandoned = self.abandoned | hopeless
        # The step's one wait for the device.
        self.finished, any_failed = torch.stack([(self.converged | self.abandoned).all(), failed.any()]).tolist()
        distance = norm(new - self.p)
        eta = torch.where(failed, math.inf, torch.where(r > 0, reach / r, 0))
        return Step(new, eta, 1 - self.share, torch.where(r > 0, distance / r, 0), distance, failed, any_failed)

    def _adapt(self, x: Tensor, offset: Tensor, u: Tensor, moving: Tensor, failed: Tensor) -> None:
        rounding = ROUNDING * torch.finfo(x.dtype).eps * norm(x.double())
        too_long = norm(self.share * u - offset) > self.envelope.maximum(rounding)
        odds = 1 / self.share - 1
        to_stay_inside = ((norm(u) / self.radius - 1) / odds).clamp(min=1).log2().ceil()
        doublings = to_stay_inside.maximum((too_long | failed).double())
        broken = moving & (doublings > 0)
        self.share = torch.where(broken, 1 / (1 + odds * 2**doublings), self.share)
        if self.review is not None and self.steps == REVIEW_STEP + 1:
            wary = moving & self.review(x) & (self.share > 1 - WARY_THETA)
            self.share, broken = torch.where(wary, 1 - WARY_THETA, self.share), broken | wary
        anew = broken | self.envelope.isinf()
        self.envelope = RATE * torch.where(anew, HEADROOM * norm(self.share * u - offset), self.envelope)
