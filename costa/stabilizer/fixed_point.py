"""The fixed point of prox ∘ D, by proximal gradient steps with momentum, overshoot and restart."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from costa.denoisers.contractive.precision import full_precision
from costa.linalg import Map, dot, norm

# Overshooting pays once the quick components of the error have died down, and until it would amplify rounding.
PLAIN_STEPS, PLAIN_ERROR = 6, 2e-4
# The least fall of log(error) in an iteration that is counted on, and the span over which its real fall is measured.
SLOWEST_RATE, SPAN = 0.25, 2


class Solution(NamedTuple):
    z: Tensor
    error: Tensor  # per image, a bound on ‖z − z*‖ / ‖z‖, and so on the same for D(z)
    iterations: int


def _most_momentum(kappa: float) -> float:
    """That of Kim and Fessler's optimized gradient method, for a condition number of 1/(1 − κ)."""
    q = 1 - kappa
    return (2 + q - math.sqrt(q * q + 8 * q)) ** 2 / (4 * kappa)


def _iterations_left(earlier: float, error: float, tolerance: float) -> int:
    """A guess, from the errors now and SPAN iterations ago. It is 0 only if the error is small enough."""
    if error <= tolerance:
        return 0
    if error == math.inf or earlier == 0:
        return SPAN
    if earlier == math.inf:  # the first steps are quick, and a warm start may need few
        return min(max(SPAN, round(math.log(error / tolerance))), PLAIN_STEPS - 1)
    rate = max(SLOWEST_RATE, math.log(earlier / error) / SPAN)
    return max(SPAN, round(math.log(error / tolerance) / rate))


@full_precision()
def find_fixed_point(
    denoise: Map, prox: Map, start: Tensor, kappa: float, tolerance: float, iterations: int, momentum: bool = True
) -> Solution:
    """Stops each image once ‖R(w) − w‖/(1 − κ), which bounds its error, is under `tolerance`.

    `momentum` is safe if D is a gradient step on a convex potential. Reading the error waits for the device,
    so it is read only when the end is likely, and never with a tolerance of 0. A stopped image stays as it is.
    """
    most_momentum = _most_momentum(kappa) if momentum else 0.0
    z = w = start
    age = torch.zeros_like(norm(start))
    error = torch.full_like(age, math.inf)
    # A black image has no scale to be relative to.
    floor = 1e-3 * math.sqrt(start[0].numel())
    done, next_reading, earlier = 0, 1, error
    while done < iterations:
        active = error > tolerance
        new = torch.where(active, prox(denoise(w)), z)
        residual, step = new - w, new - z
        error = torch.where(active, norm(residual) / ((1 - kappa) * norm(new).clamp(min=floor)), error)
        age = torch.where(dot(residual, step) < 0, 0, age + 1)
        z, w = new, torch.addcmul(new, (age / (age + 2)).clamp(max=most_momentum), step)
        done += 1
        if done > PLAIN_STEPS:
            w.addcmul_(residual, (error > PLAIN_ERROR).to(w.dtype), value=most_momentum)
        if done == next_reading - SPAN:
            earlier = error
        if done == next_reading and tolerance:
            # An image whose error is NaN has stopped, and must not stop the others.
            worst = torch.stack([earlier, error]).nan_to_num(0, math.inf).flatten(1).amax(1).tolist()
            if not (left := _iterations_left(worst[0], worst[1], tolerance)):
                break
            earlier, next_reading = error, done + left
    return Solution(z, error.flatten(), done)
