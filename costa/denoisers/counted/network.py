"""The weights of a network of the kind "counted". Files that hold them open, but nothing runs them."""

from dataclasses import dataclass

from torch import Tensor, nn

from costa.denoisers.photon.unet import UNet
from costa.errors import CostaError

FEATURES, ANSWERS, TRAITS = 16, 7, 12
RETIRED = "a network of the kind counted no longer runs: use the shipped one, or train with --config counted-continued"


@dataclass(frozen=True)
class CountedConfig:
    widths: tuple[int, ...] = (32, 48, 64)
    iterations: tuple[int, ...] = (20, 10)


class CountedNetwork(nn.Module):
    def __init__(self, config: CountedConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or CountedConfig()
        self.rounds = nn.ModuleList(UNet(config.widths, FEATURES, ANSWERS, TRAITS) for _ in config.iterations)

    def forward(self, *args: object, **kwargs: object) -> Tensor:
        raise CostaError(RETIRED)
