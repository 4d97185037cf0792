"""The fastest data term for a deepinv physics."""

import torch
from deepinv.physics import Blur, BlurFFT, Downsampling, LinearPhysics, StackedPhysics
from torch import Tensor

from costa.errors import CostaError, first_line
from costa.operators.adapter.adjoint import check_adjoint
from costa.operators.adapter.stacked import Measurements, StackedData, parts_of
from costa.operators.convolution.circular import FourierData
from costa.operators.data_term import DataTerm, IterativeData, PhysicsData

# Exact types only: a subclass may have changed A.
CONVOLUTIONS = (Blur, BlurFFT, Downsampling)


def measured_row(physics: LinearPhysics, y: Tensor) -> Tensor:
    """The first row of A. Asking the physics for it takes over its conventions, whatever they are."""
    impulse = torch.zeros_like(y)
    impulse[..., 0, 0] = 1
    return physics.A_adjoint(impulse).detach()


def _general(physics: LinearPhysics, y: Measurements) -> IterativeData:
    if not isinstance(physics, LinearPhysics):
        raise CostaError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
    parts = [part.detach() for part in parts_of(y)]
    if not all(part.is_floating_point() or part.is_complex() for part in parts):
        raise CostaError(f"y must hold floats, not {parts[0].dtype}: pass y.float(), in any unit")
    if not all(part.isfinite().all() for part in parts):
        raise CostaError("y holds NaN or infinite values")
    if isinstance(physics, StackedPhysics) and (isinstance(y, Tensor) or len(parts) != len(physics)):
        raise CostaError(f"this physics is a stack of {len(physics)}, so y must be a TensorList of as many tensors")
    try:
        data = PhysicsData(physics, parts[0]) if isinstance(y, Tensor) else StackedData(physics, parts)
        image = data.backprojection
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        shapes = " and ".join(str(tuple(part.shape)) for part in parts)
        raise CostaError(f"y of shape {shapes} does not fit the physics: {first_line(error)}") from error
    if not isinstance(image, Tensor) or image.is_complex():
        raise CostaError("A_adjoint must give one real tensor: hold a complex image as two channels, as MRI does")
    if image.ndim not in (4, 5):
        raise CostaError(f"images must be shaped (B, C, H, W), or (B, C, D, H, W), not {tuple(image.shape)}")
    return data


def data_term(physics: LinearPhysics | DataTerm, y: Measurements) -> DataTerm:
    if isinstance(physics, DataTerm):
        return physics
    general = _general(physics, y)
    y, shape = general.y, general.backprojection.shape
    if type(physics) in CONVOLUTIONS and getattr(physics, "padding", "circular") == "circular":
        scale = getattr(physics, "factor", 1)
        if y.ndim == 4 and shape[2:] == (scale * y.shape[2], scale * y.shape[3]):
            return FourierData(measured_row(physics, y), scale, y)
    if type(physics) is not Blur:  # deepinv's own is exact, and a large kernel makes each call dear
        check_adjoint(general)
    return general
