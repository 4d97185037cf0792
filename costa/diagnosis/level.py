"""The level that the solver needs: noise, plus what the model of the blur cannot explain."""

import math
from functools import cache
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from costa.diagnosis.level_features import level_features
from costa.problems.noise import image_noise

WEIGHTS = Path(__file__).with_name("level.safetensors")
FORMAT_VERSION = 1
WINDOW, SMALLEST_WINDOW, MOST_WINDOWS = 160, 24, 3
HIDDEN = 192


class LevelNetwork(nn.Module):
    """The logarithm of the level over the white estimate."""

    mean: Tensor
    spread: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.layers = nn.Sequential(
            nn.Linear(features, HIDDEN),
            nn.GELU(),
            nn.Dropout(0.1),
            nn.Linear(HIDDEN, HIDDEN),
            nn.GELU(),
            nn.Linear(HIDDEN, 1),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.layers(((features - self.mean) / self.spread).clamp(-5, 5))[..., 0]


@cache
def _network() -> LevelNetwork:
    state = safetensors.torch.load_file(WEIGHTS)
    with torch.random.fork_rng(devices=[]):
        network = LevelNetwork(len(state["mean"])).float()
    network.load_state_dict(state)
    return network.eval().requires_grad_(False)


def usable_pixels(y: Tensor, measured: Tensor | None) -> Tensor:
    """(h, w), for y (C, h, w). Areas that were clipped flat have lost their noise, and tell nothing of it."""
    extreme = ((y == y.min()) | (y == y.max())).any(0, keepdim=True).float()
    usable = avg_pool2d(extreme, 3, 1, 1, count_include_pad=False)[0] < 0.9
    return usable if measured is None else usable & measured.all(0)


def window_starts(length: int, side: int, most: int) -> list[int]:
    count = min(most, math.ceil(length / side - 0.25))
    starts = torch.linspace(0, 1, 2 * max(count, 1) + 1)[1::2] * length - side / 2
    return starts.clamp(0, max(length - side, 0)).long().tolist()


def needed_level(y: Tensor, kernel: Tensor, scale: int, measured: Tensor | None = None) -> float:
    """For one image (C, h, w) whose holes are filled. It reads at most nine windows, so its cost is flat."""
    side = max(WINDOW, 3 * int((kernel.abs() > 0.02 * kernel.max()).any(0).sum()) // scale)
    levels, weights = [], []
    for top in window_starts(y.shape[1], side, MOST_WINDOWS):
        for left in window_starts(y.shape[2], side, MOST_WINDOWS):
            place = (slice(None), slice(top, top + side), slice(left, left + side))
            window = y[place].float().cpu()
            usable = usable_pixels(window, None if measured is None else measured[place].cpu())
            if min(window.shape[1:]) >= SMALLEST_WINDOW and usable.sum() >= SMALLEST_WINDOW**2 // 2:
                features, white = level_features(window, kernel.float().cpu(), scale, usable)
                levels.append(white * _network()(features).exp())
                weights.append(usable.float().mean())
    if not levels:
        return image_noise(y[None], None if measured is None else measured[None]).item()
    # Too low a level costs far more than too high a one, so the windows that ask for more count for more.
    share = torch.stack(weights) / sum(weights)
    return (share * torch.stack(levels).square()).sum().sqrt().item()
