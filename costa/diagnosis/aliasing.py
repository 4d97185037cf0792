"""Whether a small picture was reduced without antialiasing. Sharpening such a one draws stairs and moiré."""

import math
from functools import cache
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from costa.diagnosis.level import SMALLEST_WINDOW, WINDOW
from costa.windows import nine_windows

WEIGHTS = Path(__file__).with_name("aliasing.safetensors")
FORMAT_VERSION = 1
WIDTH = 16
# Most files were reduced with care, so it takes this much certainty to decide otherwise.
CERTAIN = 0.8


class AliasingNetwork(nn.Module):
    """From windows (B, 1, h, w) of luminance to each one's sum of weighted votes, and its sum of weights."""

    def __init__(self) -> None:
        super().__init__()
        # With no bias before the square, neither an offset nor a negative changes the answer.
        self.filters = nn.Conv2d(1, 2 * WIDTH, 5, bias=False)
        self.votes = nn.Sequential(
            nn.Conv2d(2 * WIDTH + 1, 2 * WIDTH, 1), nn.GELU(), nn.Conv2d(2 * WIDTH, WIDTH, 3), nn.GELU()
        )
        self.output = nn.Conv2d(WIDTH, 2, 1)

    def forward(self, windows: Tensor, scale: int) -> Tensor:
        """A vote is the logarithm of the odds. What is NaN has none, and faint detail little."""
        taps = self.filters.weight - self.filters.weight.mean((2, 3), keepdim=True)
        energies = avg_pool2d(nn.functional.conv2d(windows, taps).square(), 3, 2)
        detail = avg_pool2d(sum(slope.square() for slope in torch.gradient(windows, dim=(2, 3))), 7, 2)  # type: ignore[arg-type]
        features = (energies / (detail + 1e-12) + 1e-3).log() / 2 + 1
        features = torch.cat([features, torch.full_like(detail, math.log(scale / 2.5))], dim=1)
        vote, weight = self.output(self.votes(features.nan_to_num(0))).unbind(1)
        weight = weight.sigmoid() * avg_pool2d(detail, 3, 1)[:, 0].nan_to_num(0)
        return torch.stack([(4 * vote * weight).sum((1, 2)), weight.sum((1, 2)) + 1e-20])


@cache
def _network() -> AliasingNetwork:
    with torch.random.fork_rng(devices=[]):
        network = AliasingNetwork().float()
    network.load_state_dict(safetensors.torch.load_file(WEIGHTS))
    return network.eval().requires_grad_(False)


def aliasing_odds(y: Tensor, scale: int, measured: Tensor | None = None) -> float:
    """Their logarithm, for one picture (C, h, w) that is to be enlarged `scale` times. The cost is flat."""
    y = y if measured is None else y.where(measured, math.nan)
    windows = torch.stack([y[:, *window] for window in nine_windows(y.shape[1:], WINDOW)]).double().cpu()
    windows = windows.mean(1, keepdim=True).nan_to_num(math.nan, math.nan, math.nan)
    windows -= windows.nanmean()
    votes, weights = _network()((windows / windows.abs().nanmean()).float(), min(scale, 4)).sum(1)
    return (votes / weights).item()


def is_aliased(y: Tensor, scale: int, measured: Tensor | None = None) -> bool:
    if scale == 1 or min(y.shape[1:]) < SMALLEST_WINDOW:
        return False
    return aliasing_odds(y, scale, measured) > math.log(CERTAIN / (1 - CERTAIN))
