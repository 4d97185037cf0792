"""Volumes (B, C, D, H, W). The physics sees each one whole, and the denoisers see its slices."""

from functools import cached_property

from torch import Tensor

from costa.linalg import Map
from costa.operators.data_term import DataTerm, column


class Slices:
    """Between volumes shaped as `like` and a batch of their B·D slices. For images, nothing changes."""

    def __init__(self, like: Tensor) -> None:
        self.depth = like.shape[2] if like.ndim == 5 else None

    def split(self, x: Tensor) -> Tensor:
        return x if self.depth is None else x.transpose(1, 2).flatten(0, 1).contiguous()

    def join(self, slices: Tensor) -> Tensor:
        return slices if self.depth is None else slices.unflatten(0, (-1, self.depth)).transpose(1, 2).contiguous()

    def repeat(self, values: Tensor) -> Tensor:
        """Each volume's value, for each of its slices."""
        return values if self.depth is None else values.repeat_interleave(self.depth, dim=0)

    def on_volumes(self, on_slices: Map) -> Map:
        return on_slices if self.depth is None else lambda x: self.join(on_slices(self.split(x)))

    def data(self, data: DataTerm) -> DataTerm:
        return data if self.depth is None else _SlicedData(data, self)


class _SlicedData(DataTerm):
    """The same problem, for code that knows only images. The slices of a volume must share their settings."""

    def __init__(self, volumes: DataTerm, slices: Slices) -> None:
        self.volumes, self.slices, self.y = volumes, slices, volumes.y

    def _per_volume(self, value: float | Tensor) -> Tensor:
        return column(value, self.y).flatten()[:: self.slices.depth]

    def _on_slices(self, on_volumes: Map) -> Map:
        return lambda x: self.slices.split(on_volumes(self.slices.join(x)))

    def forward(self, x: Tensor) -> Tensor:
        return self.volumes.forward(self.slices.join(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.slices.split(self.volumes.adjoint(y))

    def resolvent(self, rho: float | Tensor) -> Map:
        return self._on_slices(self.volumes.resolvent(self._per_volume(rho)))

    def proximal(self, rho: float | Tensor) -> Map:
        return self._on_slices(self.volumes.proximal(self._per_volume(rho)))

    def smooth_estimate(self, weight: Tensor) -> Tensor:
        return self.slices.split(self.volumes.smooth_estimate(self._per_volume(weight)))

    @cached_property
    def lipschitz(self) -> Tensor:
        return self.slices.repeat(self.volumes.lipschitz)

    @cached_property
    def coverage(self) -> Tensor:
        return self.slices.repeat(self.volumes.coverage)
