"""Any deepinv linear physics, as an Operator."""

from typing import Any

import torch
from deepinv import physics as dinv
from deepinv.utils import TensorList
from torch import Tensor

from costa.linalg import Map
from costa.operators.adapter.stacked import Measurements, joined, split
from costa.operators.data_term import DataTerm, OperatorData, column
from costa.operators.operator import Operator

# Exact types only: a subclass may have changed A.
CONVOLUTIONS = (dinv.Blur, dinv.BlurFFT, dinv.Downsampling)


class DeepinvOperator(Operator):
    """`y` gives the shapes. The parts of a stack are flattened and joined."""

    def __init__(self, physics: dinv.LinearPhysics, y: Measurements) -> None:
        self.physics, self.is_blur = physics, type(physics) in CONVOLUTIONS
        self.shapes = None if isinstance(y, Tensor) else [part.shape for part in y]
        self.derived_at: Tensor | None = None  # set to a zero image, A's own derivative replaces A_adjoint
        last: Any = physics[-1] if isinstance(physics, dinv.ComposedPhysics) else physics
        # A blurred or noisy picture shows its noise well. Of other measurements, the physics' noise model tells more.
        if type(physics.noise_model) is dinv.GaussianNoise and not isinstance(last, (*CONVOLUTIONS, dinv.Denoising)):
            self.stated_noise = torch.as_tensor(physics.noise_model.sigma)
        off_the_grid = isinstance(last, dinv.SinglePixelCamera | dinv.NonCartesianMRI)
        if not isinstance(y, Tensor) or y.is_complex() or y.ndim < 4 or off_the_grid:
            return
        self.is_series = type(last) is dinv.DynamicMRI and y.shape[2] > 1
        self.domain = "kspace" if isinstance(last, dinv.MRI | dinv.MultiCoilMRI) else "image"
        if type(physics) is dinv.MultiCoilMRI and not (reached := (physics.coil_maps != 0).any(1, keepdim=True)).all():
            self.support = reached
        if isinstance(last, dinv.Inpainting) and last.mask.shape[-2:] == y.shape[-2:]:
            self.holes = last.mask.expand_as(y) == 0
            if type(physics) in (dinv.Demosaicing, dinv.Inpainting) and (self.holes | (last.mask == 1)).all():
                self.picked = ~self.holes

    def forward(self, x: Tensor) -> Tensor:
        return joined(self.physics.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.derived_at is not None:
            return torch.func.vjp(self.forward, self.derived_at)[1](y)[0]
        if self.shapes is None:
            return self.physics.A_adjoint(y)
        return self.physics.A_adjoint(TensorList(split(y, self.shapes)))

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)

    def closed_resolvent(self, rho: float | Tensor) -> Map | None:
        if not isinstance(self.physics, dinv.DecomposablePhysics):
            return None
        power = torch.as_tensor(self.physics.mask).abs().square()

        def by_svd(v: Tensor) -> Tensor:
            spectrum = self.physics.V_adjoint(v)
            seen = column(rho, spectrum) * power
            return v - self.physics.V(spectrum * (seen / (1 + seen)))

        return by_svd

    def parts(self, y: Tensor) -> list[tuple[Operator, Tensor]]:
        if self.shapes is None:
            return super().parts(y)
        parts = split(y, self.shapes)
        each = getattr(self.physics, "physics_list", [self.physics] * len(parts))
        return [(DeepinvOperator(physics, part), part) for physics, part in zip(each, parts, strict=True)]
