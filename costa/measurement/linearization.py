"""A linear stand-in for a nonlinear physics, taken near the solution, which Gauss–Newton steps find."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from costa.errors import CostaError, first_line
from costa.linalg import norm
from costa.measurement.from_physics import Noise, boolean_mask, measurement_of
from costa.measurement.scaled import scaled
from costa.operators.adapter.jacobian import Jacobian
from costa.operators.adapter.stacked import Measurements, joined, parts_of
from costa.operators.complex_images import as_channels, from_channels
from costa.operators.convolution.canvas import smoothness_weight
from costa.operators.data_term import NOISE_FLOOR, column
from costa.operators.operator import Operator

MOST_STEPS = 20
# The steps end when the misfit falls by less than this factor.
PROGRESS = 0.98
# A misfit of this many times the noise means that they have not found the solution.
POOR_FIT = 3.0


class Linearization(NamedTuple):
    operator: Jacobian
    y: Tensor  # less the intercept, so that y ≈ operator(x); NaN where masked
    is_complex: bool  # the physics' images are; the operator takes them as channels


def is_nonlinear(physics: object) -> bool:
    if isinstance(physics, Operator):
        return False
    from deepinv.physics import LinearPhysics, Physics  # takes seconds, which whoever has a physics has paid

    return isinstance(physics, Physics) and not isinstance(physics, LinearPhysics)


class _Model:
    """A deepinv physics, on real channels, and how well an image explains y."""

    def __init__(self, physics: Any, y: Measurements, mask: Measurements | None, is_complex: bool) -> None:
        self.physics, self.is_complex = physics, is_complex
        widened = torch.promote_types(parts_of(y)[0].dtype, torch.float32)
        self.y = joined(y).detach().to(widened)
        self.seen = self.y.isfinite() & (True if mask is None else boolean_mask(y, mask))

    def measure(self, x: Tensor) -> Tensor:
        from deepinv.physics import PhaseRetrieval

        x = from_channels(x, self.is_complex)
        return joined(self.physics.A(x + 0j if isinstance(self.physics, PhaseRetrieval) else x))

    def misfit(self, x: Tensor) -> Tensor:
        """(B,): the RMS of the residual. It is infinite where A is not defined."""
        if (predicted := self.measure(x)).shape != self.y.shape:
            raise ValueError(f"it measures {tuple(predicted.shape)}, and y is shaped {tuple(self.y.shape)}")
        rms = norm(torch.where(self.seen, predicted - self.y, 0)) / norm(self.seen.float())
        return rms.flatten().nan_to_num(math.inf, math.inf)

    def best_of(self, images: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """For each entry of the batch, the image of least misfit, and that misfit."""
        best, *others = images
        least = self.misfit(best)
        for image in others:
            misfit = self.misfit(image)
            best, least = torch.where(column(misfit < least, best) > 0, image, best), least.minimum(misfit)
        return best, least

    def linearized(self, at: Tensor) -> Linearization:
        from deepinv.physics import GaussianNoise, PhaseRetrieval

        operator = Jacobian(self.measure, at)
        if type(self.physics.noise_model) is GaussianNoise:
            operator.stated_noise = torch.as_tensor(self.physics.noise_model.sigma)
        if self.y.ndim >= 4 and not self.y.is_complex() and not isinstance(self.physics, PhaseRetrieval):
            operator.domain = "image"
        shifted = self.y - operator.intercept
        return Linearization(operator, shifted.where(self.seen, torch.nan), self.is_complex)


def _starts(physics: Any, y: Tensor, init: Tensor | None) -> Iterable[Tensor]:
    """With no start given, flat images of every brightness, shaped as y or as a first, linear stage says."""
    if init is not None:
        return [as_channels(init.detach())]
    first = getattr(physics, "physics_list", [physics])[0]
    like = y if is_nonlinear(first) else first.A_adjoint(y.nan_to_num(0))
    return (torch.tensor(2.0**power).to(like.real).expand(like.shape) for power in range(-10, 18))


@torch.no_grad()
def linearized(
    physics: Any, y: Measurements, noise: Noise, init: Tensor | None, mask: Measurements | None = None
) -> Linearization:
    """Each step goes to the Tikhonov solution of the last linearization, or part of the way if that fits y better."""
    model = _Model(physics, y, mask, init is not None and init.is_complex())
    try:
        x, misfit = model.best_of(_starts(physics, model.y, init))
    except (AssertionError, IndexError, RuntimeError, TypeError, ValueError) as error:
        fault = "needs init=, a first image" if init is None else "does not take init"
        raise CostaError(f"this nonlinear physics {fault}: {first_line(error)}") from error
    if x.ndim not in (4, 5) or not misfit.isfinite().all():
        raise CostaError("a nonlinear physics needs init=, an image shaped (B, C, H, W) at which its A is finite")
    for _ in range(MOST_STEPS):
        operator, shifted, _ = model.linearized(x)
        m = scaled(measurement_of(shifted, operator, noise))
        data = m.data_term().rough()
        level = (m.level / data.amplification).clamp(min=NOISE_FLOOR)
        solution = m.unit.outward(data.smooth_estimate(smoothness_weight(level) / data.amplification.square()))
        earlier = misfit
        x, misfit = model.best_of([x, *(torch.lerp(x, solution, 0.5**halvings) for halvings in range(5))])
        if (misfit > PROGRESS * earlier).all():
            break
    if (excess := (misfit / (m.unit.span * level * data.amplification)).max()) > POOR_FIT:
        message = f"the nonlinear physics was linearized at an image that misses y by {excess:.0f} times the noise"
        warnings.warn(f"{message}, so the result may be poor: give a better init=, or a higher noise", stacklevel=4)
    return model.linearized(x)
