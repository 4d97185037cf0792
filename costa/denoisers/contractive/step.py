"""D_σ with its parameters worked out, ready to be applied many times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import torch
from torch import Tensor

from costa.denoisers.contractive.precision import full_precision
from costa.denoisers.contractive.reference import reference_step
from costa.denoisers.fast.eligibility import compiles_for

Backend = Literal["auto", "reference", "compile"]


@cache
def _compiled_step() -> Callable[..., Tensor]:
    return torch.compile(reference_step)


@dataclass(frozen=True)
class DenoisingStep:
    """x ↦ keep·x + Wᵀψ(Wx + bias) + offset, for a batch of B images and N filters."""

    keep: Tensor  # 1 − γτ
    filters: Tensor  # (N, colours, size, size), of operator norm at most 1
    bias: Tensor  # (B, N): what the noise map adds to each response
    scale: Tensor  # (B, N): the distance between knots, which is proportional to 1/ν
    table: Tensor  # (N, pieces, 2): intercept and slope of each piece of −γψ
    maps: Tensor | None = None  # (B, G, H, W): a local factor on `scale`, for each of G groups of filters
    offset: Tensor | None = None  # γτc, when the τ term pulls towards c and not towards 0
    backend: Backend = "auto"

    def __call__(self, x: Tensor) -> Tensor:
        return self._apply(x) if self.offset is None else self._apply(x) + self.offset.to(x.dtype)

    def _apply(self, x: Tensor) -> Tensor:
        if self._fusable(x):
            from costa.denoisers.contractive.fused import fused_step

            return fused_step(*self._arguments(x)).reshape(x.shape)
        step = _compiled_step() if self.backend == "compile" else reference_step
        # Half precision would void the contraction.
        with torch.autocast(x.device.type, enabled=False), full_precision():
            return step(*self._arguments(x)).reshape(x.shape).to(x.dtype)

    def jacobian_product(self, x: Tensor, v: Tensor) -> Tensor:
        """D′(x)·v. The Jacobian is symmetric, so this is a backward pass."""
        if self._fusable(x):
            from costa.denoisers.contractive.fused import fused_jacobian_product

            return fused_jacobian_product(self._planes(v), *self._arguments(x)).reshape(x.shape)
        with torch.enable_grad(), full_precision():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self(x), x, v)[0]

    def _fusable(self, x: Tensor) -> bool:
        return self.backend == "auto" and compiles_for(x)

    def _planes(self, x: Tensor) -> Tensor:
        """Grey filters treat each channel as an image of its own."""
        return x.reshape(-1, self.filters.shape[1], *x.shape[2:])

    def _arguments(self, x: Tensor) -> list[Tensor]:
        maps = x.new_empty(len(x), 0, *x.shape[2:]) if self.maps is None else self.maps
        # The fused kernel does not check its bounds.
        if len(x) != len(self.scale) or x.shape[2:] != maps.shape[2:] or x.shape[1] % self.filters.shape[1]:
            raise ValueError(f"this step was prepared for other images than a batch of {tuple(x.shape)}")
        planes = self._planes(x)
        per_image = [self.bias, self.scale, maps]
        if len(planes) > len(x):
            per_image = [tensor.repeat_interleave(len(planes) // len(x), dim=0) for tensor in per_image]
        dtype = torch.promote_types(x.dtype, torch.float32)
        return [tensor.to(dtype) for tensor in (self.keep, planes, self.filters, *per_image, self.table)]
