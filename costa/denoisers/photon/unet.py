"""A U-Net that works on planes, and in a volume also mixes neighbours."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, leaky_relu_, pad, pixel_shuffle

from costa.denoisers.compact.layers import Conv
from costa.denoisers.fast.convolution import conv3x3

HIDDEN = 32


def _unshuffled(features: list[Tensor], multiple: int) -> Tensor:
    """Planes (N, H, W), padded to a multiple, as `pixel_unshuffle` by 2 would give them, with the channels last.

    Two neighbours move as one complex number, which takes a third of the time.
    """
    pairs = []
    for planes in features:
        height, width = planes.shape[1:]
        planes = pad(planes, (0, -width % multiple, 0, -height % multiple), mode="replicate").contiguous()
        pairs.append(torch.view_as_complex(planes.unflatten(2, (-1, 2))).unflatten(1, (-1, 2)).mT)
    return torch.view_as_real(torch.stack(pairs, dim=3)).flatten(3).permute(0, 3, 1, 2)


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

    def _answers(self, x: Tensor) -> Tensor:
        """Most of an answer is shared by four pixels, or the noise of training would draw a chequerboard."""
        shared, own = self.tail.weight.unflatten(0, (-1, 5)).split((1, 4), dim=1)
        mixed = torch.bmm((2 * shared + own / 2).flatten(0, 1).expand(len(x), -1, -1), x.flatten(2))
        return pixel_shuffle(mixed.unflatten(2, x.shape[2:]), 2)

    def forward(self, features: Sequence[Tensor], traits: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """From features (B, D, H, W) to (B, D, answers, H, W), and what the next round's network is told."""
        batch, depth, height, width = features[0].shape
        x = _unshuffled([feature.flatten(0, 1) for feature in features], 2 ** len(self.encoder))
        context = (traits @ self.context.T).tanh().repeat_interleave(depth, dim=0)
        x = self._level(0, conv3x3(x, self.head.taps, residual=None if memory is None else memory / 2), context, depth)
        answers = self._answers(x).to(features[0].dtype)[..., :height, :width]
        return answers.unflatten(0, (batch, depth)), x
