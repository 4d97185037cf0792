"""U-Nets that correct Richardson–Lucy between its rounds. They work on planes, and in a volume also mix neighbours."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, leaky_relu_, pad, pixel_shuffle, pixel_unshuffle

from costa.checks import check_positive
from costa.denoisers.compact.layers import Conv
from costa.denoisers.fast.convolution import conv3x3
from costa.errors import CostaError

# What each voxel tells, what is answered for it, and what describes the problem as a whole.
FEATURES, ANSWERS, TRAITS = 16, 7, 12
HIDDEN = 32


@dataclass(frozen=True)
class CountedConfig:
    """The size of the restorer for photon-limited data.

    Args:
        widths: Channels at a half, a quarter and an eighth of the resolution, or at more scales.
        iterations: The length of each round of Richardson–Lucy. A U-Net follows each. The first is for a widefield
            blur, and up to 2.6 times as long for others.
    """

    widths: tuple[int, ...] = (32, 48, 64)
    iterations: tuple[int, ...] = (20, 10)

    def __post_init__(self) -> None:
        if not self.widths or not self.iterations:
            raise CostaError("widths and iterations cannot be empty")
        check_positive(widths=min(self.widths), iterations=min(self.iterations))


class _Block(nn.Module):
    def __init__(self, width: int, stride_in_depth: int) -> None:
        super().__init__()
        self.first, self.second = Conv(width, width), Conv(width, width, gain=0.3)
        self.across = nn.Parameter(torch.randn(width, 3 * width) * 0.5 / (3 * width) ** 0.5)
        self.gains = nn.Parameter(torch.zeros(width, HIDDEN))
        self.stride_in_depth = stride_in_depth

    def _across_planes(self, x: Tensor, depth: int) -> Tensor:
        """With the channels last, a volume is an image whose rows are its planes, and nothing is copied."""
        planes, width, rows, columns = x.shape
        volumes = x.permute(0, 2, 3, 1).reshape(planes // depth, depth, rows * columns, width).permute(0, 3, 1, 2)
        taps, step = self.across.view(width, 3, 1, width).permute(0, 3, 1, 2), (self.stride_in_depth, 1)
        mixed = conv2d(volumes, taps, padding=(self.stride_in_depth, 0), dilation=step)
        return mixed.permute(0, 2, 3, 1).reshape(planes, rows, columns, width).permute(0, 3, 1, 2)

    def forward(self, x: Tensor, context: Tensor, depth: int) -> Tensor:
        hidden = conv3x3(x, self.first.taps)
        if depth > 1:
            hidden = self._across_planes(hidden, depth).add_(hidden)
        gain = 1 + (context @ self.gains.T).tanh()[..., None, None].to(hidden.dtype)
        return conv3x3(leaky_relu_(hidden, 0.1) * gain, self.second.taps / 2, residual=x)


class UNet(nn.Module):
    def __init__(self, widths: tuple[int, ...], features: int, answers: int, traits: int) -> None:
        super().__init__()
        steps = list(pairwise(widths))
        self.context = nn.Parameter(torch.randn(HIDDEN, traits) * 0.4)
        self.head, self.tail = Conv(4 * features, widths[0]), Conv(widths[0], 5 * answers, size=1, gain=0.05)
        self.encoder = nn.ModuleList(_Block(width, level + 1) for level, width in enumerate(widths))
        self.decoder = nn.ModuleList(_Block(width, 1) for width in widths)
        self.down = nn.ModuleList(Conv(fine, coarse, size=2, stride=2) for fine, coarse in steps)
        self.up = nn.ModuleList(Conv(coarse, fine, size=1, gain=0.5) for fine, coarse in steps)

    def _level(self, level: int, x: Tensor, context: Tensor, depth: int) -> Tensor:
        x = self.encoder[level](x, context, depth)
        if level < len(self.down):
            coarse = self._level(level + 1, self.down[level](x), context, depth)
            x = interpolate(self.up[level](coarse), scale_factor=2).add_(x)
        return self.decoder[level](x, context, depth)

    def forward(self, features: Tensor, traits: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """From (B, D, features, H, W) to (B, D, answers, H, W), and what the next round's network is told."""
        batch, depth, _, height, width = features.shape
        planes, multiple = features.flatten(0, 1), 2 ** len(self.encoder)
        if height % multiple or width % multiple:
            planes = pad(planes, (0, -width % multiple, 0, -height % multiple), mode="replicate")
        x = pixel_unshuffle(planes, 2).contiguous(memory_format=torch.channels_last)
        context = (traits @ self.context.T).tanh().repeat_interleave(depth, dim=0)
        x = self._level(0, conv3x3(x, self.head.taps, residual=None if memory is None else memory / 2), context, depth)
        # Most of an answer is shared by four pixels, or the noise of training would draw a chequerboard.
        shared, own = self.tail(x).to(features.dtype).contiguous().unflatten(1, (-1, 5)).split((1, 4), dim=2)
        answers = pixel_shuffle((2 * shared + own / 2).flatten(1, 2), 2)[..., :height, :width]
        return answers.unflatten(0, (batch, depth)), x


class CountedNetwork(nn.Module):
    """No denoiser by itself: `costa.solvers.counted` runs it."""

    def __init__(self, config: CountedConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or CountedConfig()
        self.rounds = nn.ModuleList(UNet(config.widths, FEATURES, ANSWERS, TRAITS) for _ in config.iterations)

    def forward(self, *args: object, **kwargs: object) -> Tensor:
        raise CostaError("the network for photon-limited data is no denoiser: give it to restore, with a blur")
