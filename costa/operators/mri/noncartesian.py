"""Coils on a trajectory off the grid, such as spokes or spirals."""

from typing import NamedTuple

import torch
from torch import Tensor

from costa.linalg import Map, conjugate_gradient, median
from costa.operators.mri.calibration import WIDEST
from costa.operators.mri.coils import PLANE, Coils, as_channels, as_complex, to_kspace
from costa.operators.nufft import Nufft

DENSITY_STEPS, GRIDDING_STEPS, REFITTING_STEPS = 4, 20, 10
# In samples to a cell of the grid.
CROWDED = 10.0
# The echo lies amid this many of the brightest samples, so that no spike can pass for it.
ECHO_SAMPLES = 9


class Trajectory(NamedTuple):
    points: Tensor  # ([frames,] shots, samples, 2), in cycles per field of view along rows and columns
    grid: tuple[int, ...]  # the image's H and W


def _density_weights(doubled: Nufft, measured: Tensor) -> Tensor:
    """The area of k-space that each sample stands for (Pipe and Menon 1999), and 1 where they lie sparsest."""
    rows, columns = (1 - (2 * torch.arange(length).to(measured.device) / length - 1).abs() for length in doubled.grid)
    triangle, weights = rows[:, None] * columns, measured.float()  # its spectrum is positive, and one cell wide
    for _ in range(DENSITY_STEPS):
        weights = weights / doubled.forward(triangle * doubled.adjoint(weights)).abs().clamp(min=1e-12)
    return (weights / weights[measured].quantile(0.9)).clamp(max=1) if measured.any() else weights


class NonCartesianCoils(Coils):
    """y = weights · NUFFT(maps · x), where `mask` is Boolean ([frames,] shots, samples).

    The weights even out the samples' density, so that AᵀA is near a projection, as in a Cartesian scan. It is also a
    convolution, and so takes two FFTs on a grid of twice the size, and no NUFFT (Wajer and Pruessmann 2001).
    """

    weights: Tensor

    def __init__(self, trajectory: Trajectory, mask: Tensor, maps: Tensor | None = None) -> None:
        super().__init__(mask, maps)
        self.grid = torch.Size(trajectory.grid)
        self.radii = torch.linalg.vector_norm(trajectory.points, dim=-1)
        frames = (trajectory.points / trajectory.points.new_tensor(self.grid)).reshape(-1, *mask.shape[-2:], 2)
        self.transforms = [Nufft(points, self.grid) for points in frames]
        weights, spreads = [], []
        for points, measured in zip(frames, mask.reshape(frames.shape[:-1]), strict=True):
            doubled = Nufft(points, tuple(2 * length for length in self.grid))
            weights.append(_density_weights(doubled, measured))
            spreads.append(doubled.adjoint(weights[-1]))
        self.weights = torch.stack(weights).sqrt().view(mask.shape)
        self.transfer = 4 * torch.fft.fft2(torch.fft.ifftshift(torch.stack(spreads), PLANE), norm="ortho").real

    def _each_frame(self, transforms: list[Map], values: Tensor) -> Tensor:
        if not self.is_series:
            return transforms[0](values)
        return torch.stack([each(frame) for each, frame in zip(transforms, values.unbind(2), strict=True)], dim=2)

    def forward(self, x: Tensor) -> Tensor:
        samples = self._each_frame([each.forward for each in self.transforms], self.coil_images(x))
        return as_channels(self.weights * samples)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.combined(self._each_frame([each.adjoint for each in self.transforms], self.weights * as_complex(y)))

    def refitted(self, x: Tensor, samples: Tensor) -> Tensor:
        """The weights make little of the crowded centre, which is measured best. This gives it its full say."""

        def matrix(v: Tensor) -> Tensor:
            return self.adjoint(unweighted * self.forward(v)) + CROWDED * v

        unweighted = self.mask / self.weights.square().clamp(min=1e-12)
        misfit = self.adjoint(unweighted * (self.weights * samples - self.forward(x)))
        return x + conjugate_gradient(matrix, misfit, REFITTING_STEPS)

    def closed_resolvent(self, rho: float | Tensor) -> None:
        return None


def about_the_echo(samples: Tensor, trajectory: Trajectory) -> tuple[Trajectory, Tensor]:
    """With its centre where the signal peaks, which the maps need; and the linear phase that the image loses."""
    sizes = torch.linalg.vector_norm(samples, dim=0).flatten()
    brightest = trajectory.points.reshape(-1, 2)[sizes.topk(min(ECHO_SAMPLES, len(sizes))).indices]
    echo = median(brightest.T).round()
    rows, columns = (at * (torch.arange(n).to(at) - n // 2) / n for at, n in zip(echo, trajectory.grid, strict=True))
    return Trajectory(trajectory.points - echo, trajectory.grid), torch.exp(2j * torch.pi * (rows[:, None] + columns))


def gridded(samples: Tensor, trajectory: Trajectory) -> Tensor:
    """The coils' images, (coils, H, W), from (coils, shots, samples) by density compensation alone."""
    operator = NonCartesianCoils(trajectory, (samples != 0).any(0))
    images = as_complex(operator.adjoint(as_channels(operator.weights * samples[None].to(torch.complex64))))[0]
    return images / operator.transfer[0, 0, 0].clamp(min=1e-30)


def gridded_middle(samples: Tensor, trajectory: Trajectory) -> Tensor:
    """Cartesian (coils, H, W), with only the middle filled, by least squares from the samples of all frames."""
    small = tuple(min(2 * WIDEST, length) for length in trajectory.grid)
    near = (trajectory.points.abs() < trajectory.points.new_tensor(small) / 2).all(-1) & (samples != 0).any(0)
    operator = NonCartesianCoils(Trajectory(trajectory.points[near][None], small), near[near][None])
    y = as_channels(operator.weights * samples[:, None, None, near])
    kspace = to_kspace(as_complex(conjugate_gradient(operator.normal, operator.adjoint(y), GRIDDING_STEPS)))[:, 0]
    reach = min(WIDEST, min(small) - 1) // 2
    middle = kspace.new_zeros(len(kspace), *trajectory.grid)
    whole, part = ([slice(n // 2 - reach, n // 2 + reach + 1) for n in shape] for shape in (trajectory.grid, small))
    middle[:, *whole] = kspace[:, *part]
    return middle
