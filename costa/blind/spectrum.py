"""How well a kernel explains a picture's power spectrum: Whittle's likelihood.

The power of √(−Δ)y is modelled as S·|K|² + N·(−Δ). S, the sharp scene, is a power law with a smooth
dependence on direction, so it cannot imitate a kernel's valleys. N is the noise, which falls with
frequency in a compressed file.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.blind.scene import Scene, power

# In cycles a pixel. Compression has removed the noise above this band.
LOWEST, HIGHEST = 0.01, 0.42
# The parameters: log S's level, its slope, four harmonics of direction, log N's fall, and its level.
USUAL = (0, -0.3, 0, 0, 0, 0, 0, 0)
STIFFNESS = (0, 0.01, 0.003, 0.003, 0.003, 0.003, 0.004, 0)
# A frequency with more than this many times the model's power, as from a regular pattern, counts no further.
OUTLIER = 10


@dataclass(frozen=True)
class Fit:
    parameters: Tensor
    misfit: float  # nats a frequency, up to a constant of the picture

    @property
    def texture(self) -> Tensor:
        return self.parameters[0].exp()

    @property
    def noise_power(self) -> Tensor:
        return self.parameters[-1].exp()


class Spectrum:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        radius, angle = torch.hypot(scene.down, scene.right), torch.atan2(scene.down, scene.right)
        self.band = ((radius > LOWEST) & (radius < HIGHEST)).flatten().nonzero()[:, 0]
        self.power = power(scene.whitened(scene.spectrum)).sum((0, 1)).take(self.band) + 1e-12
        self.laplacian, angle = scene.laplacian.take(self.band), angle.take(self.band)
        harmonics = [wave(order * angle) for order in (2, 4) for wave in (torch.cos, torch.sin)]
        self.basis = torch.stack([torch.ones_like(angle), self.laplacian.log() / 2, *harmonics])
        self.noise_basis = torch.stack([1 - self.laplacian / 3, torch.ones_like(angle)])
        self.usual, self.stiffness = angle.new_tensor(USUAL), angle.new_tensor(STIFFNESS)
        self.start = self.usual.clone()
        self.start[0] = self.power[self.laplacian < 0.5].mean().log()
        self.start[-1] = (self.power / self.laplacian)[self.laplacian > 3].median().log()

    def _on_grid(self, values: Tensor) -> Tensor:
        """0 outside the band. `put_` is not deterministic on CUDA."""
        shape = self.scene.laplacian.shape
        return values.new_zeros(shape.numel()).index_put((self.band,), values).view(shape)

    def _parts(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return (parameters[:-2] @ self.basis).exp(), (parameters[-2:] @ self.noise_basis).exp() * self.laplacian

    def fit(self, kernel: Tensor, start: Fit | None = None) -> Fit:
        """The best S and N for this kernel, by Fisher scoring."""
        passed = power(self.scene.transfer(kernel).take(self.band))
        parameters = self.start if start is None else start.parameters
        for _ in range(7 if start is None else 2):
            sharp, noise = self._parts(parameters)
            total = sharp * passed + noise
            jacobian = torch.cat([self.basis * (1 - noise / total), self.noise_basis * (noise / total)])
            slope = jacobian @ ((self.power / total).clamp(max=OUTLIER) - 1) / len(total)
            fisher = jacobian @ jacobian.T / len(total) + (self.stiffness + 1e-4).diag()
            step = torch.linalg.solve(fisher, slope - self.stiffness * (parameters - self.usual))
            parameters = parameters + step.clamp(-1.5, 1.5)
        sharp, noise = self._parts(parameters)
        total = sharp * passed + noise
        ratio = self.power / total
        misfit = total.log() + ratio.clamp(max=OUTLIER) + OUTLIER * (ratio / OUTLIER).clamp(min=1).log()
        return Fit(parameters, (misfit.mean() + self.stiffness @ (parameters - self.usual) ** 2 / 2).item())

    def unexplained(self, kernel: Tensor, fit: Fit) -> float:
        """Nats a frequency that the model loses to the smoothed periodogram, where the signal passes the noise."""
        sharp, noise = self._parts(fit.parameters)
        total = sharp * power(self.scene.transfer(kernel).take(self.band)) + noise
        signal = (total > 2 * noise).to(total)
        ratio, share = (
            avg_pool2d(self._on_grid(values)[None], 6)
            for values in (signal * (self.power / total).clamp(max=OUTLIER), signal)
        )
        ratio = (ratio / share)[share > 0.7]
        return (ratio - 1 - ratio.log()).mean().nan_to_num(1).item()

    def pull(self, blur: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
        """The misfit's curvature and downhill slope with respect to the transfer function `blur`."""
        inside, (sharp, noise) = blur.take(self.band), self._parts(fit.parameters)
        total = sharp * power(inside) + noise
        gain = sharp / total
        curvature = gain * (2 * gain * power(inside) + 0.2)
        slope = gain * inside * ((self.power / total).clamp(max=OUTLIER) - 1)
        return self._on_grid(curvature), self._on_grid(slope)
