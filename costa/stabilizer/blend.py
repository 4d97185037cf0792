"""One step of Algorithm 1."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from costa.linalg import dot, norm


class Contraction(Protocol):
    def __call__(self, x: Tensor) -> Tensor: ...

    def fixed_point(self) -> Tensor: ...


class Step(NamedTuple):
    x: Tensor
    eta: Tensor
    theta: Tensor
    eta_blended: Tensor
    distance: Tensor  # ‖x − p‖ after the step
    failed: Tensor  # T gave NaN or Inf
    replaced: bool = False  # the anchor stood in for such a step, in some image


def share_of_black_box(u: Tensor, v: Tensor, limit: Tensor) -> Tensor:
    """1 − θ: the largest s in [0, 1] with ‖v + s(u − v)‖ = limit, or else the s of least norm.

    Solving for 1 − θ keeps its digits when u is huge and θ would round to 1.
    """
    length = norm(u - v)
    along = dot(v.conj(), (u - v) / length).real
    slack = limit**2 - norm(v) ** 2
    root = (along**2 + slack).sqrt()
    s = torch.where(along > 0, slack / (along + root), root - along) / length
    return torch.where((s >= 0) & (s <= 1), s, (-along / length).clamp(0, 1)).nan_to_num(0)


def blend(x: Tensor, black_box: Tensor, anchor: Contraction | None, p: Tensor, xi: float, radius: Tensor) -> Step:
    """(1 − θ)T(x) + θS(x), with the least θ that keeps ‖· − p‖ within max(ξ‖x − p‖, radius).

    `p` is in double precision, and so are all the sums. With no anchor, η is measured and nothing is blended.
    """
    u, r = black_box - p, norm(x - p)
    distance = norm(u)
    failed = ~distance.isfinite()
    eta = torch.where(failed, math.inf, torch.where(r > 0, distance / r, 0))
    # At x = p the paper's step is free, and sets the radius.
    limit = torch.where((r > 0) | (radius > 0), (xi * r).maximum(radius), math.inf)
    blended = failed | (distance > limit)
    # The step's one wait for the device. It saves running the anchor when T behaves.
    any_blended, any_failed = (False, False) if anchor is None else torch.stack([blended.any(), failed.any()]).tolist()
    if anchor is None or not any_blended:
        return Step(black_box, eta, torch.zeros_like(eta), eta, distance, failed)
    v = anchor(x) - p
    if any_failed:
        # 0 × NaN is NaN, so bad values must go before the blend. S itself overflows only from a huge x.
        u, v = torch.where(failed, 0, u), v.nan_to_num(0, 0, 0)
    s = torch.where(failed, 0, torch.where(blended, share_of_black_box(u, v, limit), 1))
    new = torch.where(blended, (p + s * u + (1 - s) * v).to(x.dtype), black_box)
    distance = norm(new - p)
    return Step(new, eta, 1 - s, torch.where(r > 0, distance / r, 0), distance, failed, any_failed)
