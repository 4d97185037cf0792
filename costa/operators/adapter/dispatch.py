"""The fastest of our operators that does what a deepinv physics does."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from costa.errors import CostaError, first_line
from costa.operators.adapter.adjoint import INEXACT, adjoint_error, report_adjoint
from costa.operators.adapter.stacked import Measurements, joined, parts_of
from costa.operators.convolution.operator import no_blur
from costa.operators.data_term import DataTerm
from costa.operators.operator import Operator

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics


def adapt(physics: "LinearPhysics | Operator", y: Measurements) -> Operator:
    """Only the shapes and the type of y count."""
    if isinstance(physics, Operator):
        return physics
    # deepinv takes seconds to import, and whoever has one of its physics has paid for that.
    from deepinv import physics as dinv

    from costa.operators.adapter.convolutions import as_convolution, checked_filter
    from costa.operators.adapter.physics import DeepinvOperator

    if not isinstance(physics, dinv.LinearPhysics):
        raise CostaError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
    if any(each.is_floating_point() and each.itemsize < 4 for each in (*physics.buffers(), *physics.parameters())):
        physics = physics.clone().float()
    parts = parts_of(y)
    if not all(part.is_floating_point() or part.is_complex() for part in parts):
        raise CostaError(f"y must hold floats, not {parts[0].dtype}: pass y.float(), in any unit")
    if isinstance(physics, dinv.StackedPhysics) and (isinstance(y, Tensor) or len(parts) != len(physics)):
        raise CostaError(f"this physics is a stack of {len(physics)}, so y must be a TensorList of as many tensors")
    blank, operator = torch.zeros_like(joined(y)), DeepinvOperator(physics, y)
    taps = checked_filter(physics, blank) if operator.is_blur else None
    try:
        image = operator.adjoint(blank if taps is None else blank.to(taps.dtype))
    except (AssertionError, AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        shapes = " and ".join(str(tuple(part.shape)) for part in parts)
        raise CostaError(f"y of shape {shapes} does not fit the physics: {first_line(error)}") from error
    if not isinstance(image, Tensor) or image.is_complex():
        raise CostaError("A_adjoint must give one real tensor: hold a complex image as two channels, as MRI does")
    if image.ndim not in (4, 5):
        raise CostaError(f"images must be shaped (B, C, H, W), or (B, C, D, H, W), not {tuple(image.shape)}")
    if type(physics) is dinv.Denoising:
        return no_blur(blank)
    if taps is not None and (convolution := as_convolution(physics, taps, image, blank)):
        return convolution
    fault = adjoint_error(operator, image, blank)
    # A user's own adjoint is theirs to fix, and an inexact backprojector was asked for. deepinv's slips are neither.
    ready_made = type(physics).__module__.startswith("deepinv.") and type(physics) is not dinv.LinearPhysics
    if fault[0] > INEXACT and ready_made and getattr(physics, "adjoint_via_backprop", True):
        operator.derived_at = torch.zeros_like(image)
        fault = adjoint_error(operator, image, blank)
    report_adjoint(*fault)
    return operator


def data_term(physics: "LinearPhysics | Operator", y: Measurements) -> DataTerm:
    """On the physics' own images, with all of y measured."""
    if isinstance(physics, DataTerm):
        return physics
    operator, y = adapt(physics, y), joined(y).detach()
    if not y.isfinite().all():
        raise CostaError("y holds NaN or infinite values")
    return operator.data_term(y)
