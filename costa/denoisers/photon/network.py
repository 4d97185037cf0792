"""What unrolled Richardson–Lucy learns: a U-Net for each round, the momenta, and two small U-Nets beside them."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from costa.checks import check_positive
from costa.denoisers.photon.unet import UNet
from costa.errors import CostaError

# What each voxel tells a round's U-Net, what is answered for it, and what describes the problem as a whole.
FEATURES, ANSWERS, TRAITS = 16, 9, 14
SATURATION_FEATURES, ERROR_FEATURES = 8, 28
# Of a round's first iterations, before training.
MOMENTA = (0.0, 0.3, 0.5, 0.6, 0.65, 0.7)


@dataclass(frozen=True)
class PhotonConfig:
    """The size of the restorer for photon-limited images.

    Args:
        widths: Channels at a half, a quarter and an eighth of the resolution, or at more scales.
        iterations: The length of each round of Richardson–Lucy. A U-Net follows each.
        guide_widths: The channels of the U-Nets that find saturated samples and the standard error.
    """

    widths: tuple[int, ...] = (32, 48, 64)
    iterations: tuple[int, ...] = (3, 6, 6, 5, 4)
    guide_widths: tuple[int, ...] = (16, 16, 32)

    def __post_init__(self) -> None:
        if not all(vars(self).values()):
            raise CostaError("widths, iterations and guide_widths cannot be empty")
        check_positive(**{name: min(values) for name, values in vars(self).items()})


class PhotonNetwork(nn.Module):
    """No denoiser by itself: `costa.solvers.photon` runs it."""

    def __init__(self, config: PhotonConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or PhotonConfig()
        self.rounds = nn.ModuleList(UNet(config.widths, FEATURES, ANSWERS, TRAITS) for _ in config.iterations)
        # A vector, as Muon would orthogonalize a matrix.
        self.momentum = nn.Parameter(torch.tensor(MOMENTA).repeat(len(config.iterations)))
        # Under this name they have a learning rate of their own.
        self.guide = nn.ModuleDict(
            {
                "saturation": UNet(config.guide_widths, SATURATION_FEATURES, 1, TRAITS),
                "error": UNet(config.guide_widths, ERROR_FEATURES, 1, TRAITS),
            }
        )

    def momenta(self, index: int) -> tuple[Tensor, ...]:
        """For the first iterations of a round."""
        return self.momentum.view(len(self.rounds), -1)[index].unbind()

    def forward(self, *args: object, **kwargs: object) -> Tensor:
        raise CostaError("the network for photon-limited images is no denoiser: give it to restore, with a blur")
