"""The one description of noise: even, or growing with the signal as that of photons does."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from costa.measurement.unit import Unit
from costa.operators.data_term import column

# A background with no noise at all would freeze every pixel that reaches it.
LEAST_DARK = 0.01


@dataclass(frozen=True)
class NoiseModel:
    """The variance at a value v is level²·(dark + slope·(v − background)). Each may vary by image."""

    level: Tensor  # (B,): noise plus model error, at the typical signal
    dark: float | Tensor = 1.0
    slope: float | Tensor = 0.0
    background: float = 0.0
    estimated: bool = False
    doubtful: bool = False  # much of the estimate may be the picture's own detail, or an error of the kernel

    @property
    def grows(self) -> bool:
        return isinstance(self.slope, Tensor) or self.slope > 0

    @property
    def line(self) -> tuple[float, float]:
        """For one image: the variance at the background, and its slope, which is the camera's gain."""
        return float(self.level**2 * self.dark), float(self.level**2 * self.slope)

    def relative_variance(self, x: Tensor) -> Tensor:
        return column(self.dark, x).clamp(min=LEAST_DARK) + column(self.slope, x) * (x - self.background).clamp(min=0)

    def variance(self, expected: Tensor) -> Tensor:
        """For one image, where y is expected to be this. Where no photon falls, it is that of half a photon."""
        dark, gain = self.line
        return (expected - self.background).clamp_(min=0).mul_(gain).add_(max(dark, gain**2 / 4))

    def inward(self, unit: Unit) -> Self:
        level = self.level / column(unit.span, self.level)
        if not self.grows:
            return replace(self, level=level)
        offset, span = float(unit.offset), float(unit.span)
        return replace(self, level=level, slope=self.slope * span, background=(self.background - offset) / span)


def typical_signal(smooth: Tensor) -> Tensor:
    """The signal that the average photon of a smoothed image belongs to. The level is the noise there."""
    light = smooth.clamp(min=0)
    return light.square().sum() / light.sum().clamp(min=1e-12)
