"""A blur whose PSF varies: A x = Σ modeₖ ∗ (weightₖ · x), on a canvas."""

import torch
from torch import Tensor

from costa.operators.convolution.padded import Canvas


class VaryingCanvas(Canvas):
    """For one volume. What describes the blur as a whole, such as its `traits`, is that of the first mode."""

    def __init__(self, modes: Tensor, weights: Tensor, circular: bool = False) -> None:
        """`modes` is (K, d, h, w), and `weights` (K, D, H, W). Beyond a border, the weights are those at it."""
        super().__init__(modes[:1], tuple(weights.shape[1:]), circular)
        self._modes = Canvas(modes, self.inside, shape=self.shape)
        for dim, (whole, inside) in enumerate(zip(self.shape, self.inside, strict=True), 1):
            before = (whole - inside) // 2
            places = (torch.arange(whole, device=weights.device) + before) % whole - before
            weights = weights.index_select(dim, places.clamp(0, inside - 1))
        self._weights = weights

    def forward(self, x: Tensor) -> Tensor:
        spectra = torch.fft.rfftn(self._weights * x, dim=self.axes) * self._modes._forward
        return self._spatial(spectra.sum(0, keepdim=True))

    def adjoint(self, y: Tensor) -> Tensor:
        spectra = torch.fft.rfftn(y, dim=self.axes) * self._modes._backward
        return (self._weights * self._spatial(spectra)).sum(0, keepdim=True)

    def _spatial(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfftn(spectra, self.shape[-len(self.axes) :], self.axes)

    def forward_inside(self, x: Tensor) -> Tensor:
        return self.crop(self.forward(x))

    def adjoint_from_inside(self, y: Tensor) -> Tensor:
        return self.adjoint(self.place(y))
