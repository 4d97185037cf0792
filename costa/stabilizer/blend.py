"""One step of Algorithm 1."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from costa.linalg import dot, norm

# A limit that every finite step meets, and no other.
UNLIMITED = torch.finfo(torch.float64).max


class Contraction(Protocol):
    def __call__(self, x: Tensor) -> Tensor: ...

    def fixed_point(self) -> Tensor: ...


class Step(NamedTuple):
    x: Tensor
    reach: Tensor  # ‖T(x) − p‖, which is not finite where T failed
    share: Tensor  # 1 − θ
    distance: Tensor  # ‖x − p‖ after the step
    used_anchor: bool = False


def share_of_black_box(u: Tensor, v: Tensor, limit: Tensor) -> Tensor:
    """1 − θ: the largest s in [0, 1] with ‖v + s(u − v)‖ = limit, or else the s of least norm. 0 if u is not finite.

    It solves for the way from v towards u, which keeps its digits when u is huge and θ would round to 1.
    """
    direction = u - v
    length = norm(direction)
    along = dot(v.conj(), direction).real / length
    discriminant = limit.square() - norm(v).square() + along.square()
    way = discriminant.relu().sqrt() - along
    return (way / length).clamp(0, 1).nan_to_num(0)


def limit_of(distance: Tensor, xi: float, radius: Tensor) -> Tensor:
    """How far from p a step may end. At x = p the paper's step is free, and sets the radius."""
    limit = (xi * distance).maximum(radius)
    return limit.masked_fill_(limit == 0, UNLIMITED)


def unblended(black_box: Tensor, reach: Tensor) -> Step:
    return Step(black_box, reach, torch.ones_like(reach), reach)


def blend(x: Tensor, black_box: Tensor, anchor: Contraction, p: Tensor, limit: Tensor, lazy: bool) -> Step:
    """(1 − θ)T(x) + θS(x), with the least θ that keeps ‖· − p‖ within `limit`. `p` and all sums are in float64.

    If `lazy`, it waits for the device to learn whether S is needed. The result is the same.
    """
    u = black_box - p
    reach = norm(u)
    tame = reach <= limit
    if lazy and tame.all():
        return unblended(black_box, reach)
    # 0 × NaN is NaN, so bad values must go before the blend. S itself overflows only from a huge x.
    v = (anchor(x) - p).nan_to_num(0, 0, 0)
    share = share_of_black_box(u, v, limit).masked_fill_(tame, 1)
    blended = p + v.lerp(u.nan_to_num(0, 0, 0), share.to(v.dtype))
    new = torch.where(tame, black_box, blended.to(x.dtype))
    return Step(new, reach, share, norm(new - p), used_anchor=True)
