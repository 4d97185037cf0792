"""What distinguishes one contractive denoiser from another."""

from dataclasses import dataclass
from typing import Literal, get_args

from costa.checks import check_noise_level, check_positive
from costa.errors import CostaError


@dataclass(frozen=True)
class ContractiveConfig:
    """The architecture of the contractive denoiser. The defaults are the paper's V1C.

    Args:
        colours: 3 serves colour and grey images; 1 treats every channel as a grey image.
        channels: Outputs of each convolution in W.
        sizes: Kernel size of each convolution.
        rescaling: How ‖W‖ ≤ 1 is enforced: the paper's bound on each layer or on their product, or the norm itself.
        unit_step: γ = 1 in place of 1/(1 + 2τ).
        activation: ψ.
        knots: Knots of ψ, spread over [−1, 1].
        noise_scaling: Scale responses by ν(σ).
        noise_map: Feed σ as one more input channel.
        sigma_max: End of the range of σ over which ν is learned.
        zero_mean: Make each filter blind to flat images.
        start: Initial filters.
        centre: The grey level that the τ term pulls towards.
        guide_groups: If not 0, an anchor learns its own ρ and σ, and this many maps that vary ν over the image.
    """

    colours: Literal[1, 3] = 3
    channels: tuple[int, ...] = (64,)
    sizes: tuple[int, ...] = (3,)
    rescaling: Literal["layer", "single", "exact"] = "layer"
    unit_step: bool = False
    activation: Literal["spline", "odd_spline", "relu"] = "spline"
    knots: int = 101
    noise_scaling: bool = True
    noise_map: bool = False
    sigma_max: float = 25 / 255
    zero_mean: bool = False
    start: Literal["random", "dct"] = "random"
    centre: float = 0.0
    guide_groups: int = 0

    def __post_init__(self) -> None:
        for name in ("colours", "rescaling", "activation", "start"):
            if getattr(self, name) not in get_args(self.__annotations__[name]):
                raise CostaError(f"unknown {name} {getattr(self, name)!r}")
        if not self.channels or len(self.channels) != len(self.sizes):
            raise CostaError("channels and sizes need one entry for each convolution")
        check_positive(channels=min(self.channels), sizes=min(self.sizes), sigma_max=self.sigma_max)
        check_noise_level(self.sigma_max, "sigma_max")
        if self.knots < 3 or self.knots % 2 == 0:
            raise CostaError(f"knots must be odd and at least 3, not {self.knots}")
        if self.start == "dct" and len(self.sizes) > 1:
            raise CostaError("the DCT start needs a single convolution")
        if self.guide_groups < 0 or (self.guide_groups and self.channels[-1] % self.guide_groups):
            raise CostaError(f"guide_groups must divide the {self.channels[-1]} channels")
