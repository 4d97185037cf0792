"""The level that the solver needs: noise, plus what the model of the blur cannot explain."""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, max_pool2d

from costa.diagnosis.level_features import is_unblurred, level_features
from costa.measurement.white_noise import MEDIAN_DEVIATION, image_noise
from costa.operators.convolution.canvas import CroppedData
from costa.operators.kernels.kernel import Kernel
from costa.windows import nine_windows

WEIGHTS = Path(__file__).with_name("level.safetensors")
FORMAT_VERSION = 4
WINDOW, SMALLEST_WINDOW = 160, 24
TRAINED_FROM, BELIEVED = 64, 3.0
HIDDEN = 192
HELD_OUT, TRIED_LEVELS = 0.12, (0.003, 0.012, 0.05)


class Level(NamedTuple):
    value: float
    doubt: float = 0.0  # the chance that the result is worse than y: detail was taken for noise, or the kernel is wrong


class LevelNetwork(nn.Module):
    """The logarithm of the level over the white estimate, and the logit of the doubt.

    The level is a multiple of the white estimate, plus one of the coarse.
    """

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
            nn.Linear(HIDDEN, 3),
        )

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        white, coarse, doubt = self.layers(((features - self.mean) / self.spread).clamp(-5, 5)).unbind(-1)
        return torch.logaddexp(white, features[..., -1] + 2 * coarse - 3), doubt


@cache
def shipped_network(name: str) -> LevelNetwork:
    """One knows blurred pictures. The other knows unblurred ones, where detail and noise look alike."""
    prefix, both = f"{name}.", safetensors.torch.load_file(WEIGHTS)
    state = {name.removeprefix(prefix): values for name, values in both.items() if name.startswith(prefix)}
    with torch.random.fork_rng(devices=[]):
        network = LevelNetwork(len(state["mean"])).float()
    network.load_state_dict(state)
    return network.eval().requires_grad_(False)


def usable_pixels(y: Tensor, measured: Tensor | None) -> Tensor:
    """(h, w), for y (C, h, w). Areas that were clipped flat have lost their noise, and tell nothing of it."""
    extreme = ((y == y.min()) | (y == y.max())).any(0, keepdim=True).float()
    usable = avg_pool2d(extreme, 3, 1, 1, count_include_pad=False)[0] < 0.9
    if usable.sum() < SMALLEST_WINDOW**2 // 2:  # a drawing has no others
        usable = torch.ones_like(usable)
    return usable if measured is None else usable & measured.all(0)


def _held_out_level(y: Tensor, kernel: Tensor, scale: int, measured: Tensor) -> Tensor:
    """For holes all over a window, which spoil its spectrum: how well the other pixels predict a few."""
    held = measured & (torch.rand(y.shape[1:], generator=torch.Generator().manual_seed(0)) < HELD_OUT)
    errors = []
    for level in TRIED_LEVELS:
        data = CroppedData.around(kernel[None, None], scale, y[None], torch.tensor([level]), (measured & ~held)[None])
        errors.append((data.circular.y[0, :, : y.shape[1], : y.shape[2]] - y)[held].abs().median() / MEDIAN_DEVIATION)
    return torch.stack(errors).min()


def _window_level(y: Tensor, kernel: Tensor, scale: int, measured: Tensor) -> Level | None:
    if min(y.shape[1:]) < SMALLEST_WINDOW or measured.sum() < SMALLEST_WINDOW**2 // 2:
        return None
    whole_cells = 1 - max_pool2d((~measured).any(0, keepdim=True).float(), 8, 4)
    if whole_cells.mean() < 0.15 * measured.float().mean():
        return Level(_held_out_level(y, kernel, scale, measured).item())
    if y.max() == y.min():
        return None
    features, white = level_features(y, kernel, scale, usable_pixels(y, measured))
    excess, doubt = shipped_network("unblurred" if is_unblurred(kernel, scale) else "blurred")(features.float())
    if min(y.shape[1:]) < TRAINED_FROM:  # it has seen no window so small, so only a large excess is believed in full
        excess = excess.minimum((2 * excess - math.log(BELIEVED)).relu())
    return Level((white * excess.exp()).item(), doubt.sigmoid().item())


def needed_level(y: Tensor, kernel: Tensor, scale: int, measured: Tensor | None = None) -> Level:
    """For one image (C, h, w) whose holes are filled. It reads at most nine windows, so its cost is flat."""
    measured = torch.ones_like(y, dtype=torch.bool) if measured is None else measured.expand_as(y)
    side, levels, weights = max(WINDOW, 5 * max(Kernel.of(kernel).reach) // scale), [], []
    for window in nine_windows(y.shape[1:], side):
        seen = measured[:, *window].cpu()
        if (level := _window_level(y[:, *window].float().cpu(), kernel.float().cpu(), scale, seen)) is not None:
            levels.append(level)
            weights.append(seen.float().mean())
    if not levels:
        return Level(image_noise(y[None], measured[None]).item())
    # Under a blur, too low a level costs far more than too high a one. With none, it only leaves some noise.
    share, power = torch.stack(weights) / sum(weights), 0.25 if is_unblurred(kernel, scale) else 2
    values, doubts = torch.tensor(levels).T
    return Level((share * values**power).sum().pow(1 / power).item(), (share * doubts).sum().item())
