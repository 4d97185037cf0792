"""A U-Net with the symmetries of a square. It is a denoiser, and within its schedule also reads the problem."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d

from costa.checks import check_positive
from costa.denoisers.fast.convolution import SWISH, conv3x3
from costa.denoisers.fast.filters import Filters
from costa.denoisers.hints import Hints, ScheduledDenoiser, plain_problem
from costa.denoisers.noise_level import per_image
from costa.denoisers.pyramid.conditioning import Gains, Plan
from costa.denoisers.pyramid.planes import INPUTS, OUTPUTS, read, written
from costa.denoisers.pyramid.symmetry import MOVES, Bank, features
from costa.errors import CostaError


@dataclass(frozen=True)
class PyramidConfig:
    """The size of the pyramid denoiser.

    Args:
        widths: Channels at a half, a quarter and an eighth of the resolution, or at more scales. Multiples of 8.
        blocks: Residual blocks at each scale. The smaller half of them lies on the way down.
        steps: Length of the restoration schedule that the network is trained through.
        anchor_steps: To save time, training under a blur starts after so many steps of the anchor, short of its p.
    """

    widths: tuple[int, ...] = (64, 128, 128)
    blocks: tuple[int, ...] = (3, 3, 3)
    steps: int = 5
    anchor_steps: int = 4

    def __post_init__(self) -> None:
        if not self.widths or len(self.blocks) != len(self.widths) or any(width % MOVES for width in self.widths):
            raise CostaError(f"widths must be multiples of {MOVES}, and blocks must have an entry for each")
        check_positive(widths=min(self.widths), blocks=min(self.blocks), steps=self.steps)
        check_positive(anchor_steps=self.anchor_steps)


class Memory(NamedTuple):
    """What a step leaves for the next."""

    taps: dict[nn.Module, Filters]
    features: list[Tensor]  # for each scale


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Bank(features(width), width), Bank(features(width), width, gain=0.05)


class PyramidDenoiser(ScheduledDenoiser):
    is_guided = True

    def __init__(self, config: PyramidConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or PyramidConfig()
        scales, steps = list(zip(config.widths, config.blocks, strict=True)), list(pairwise(config.widths))
        # The ways up and out are transposed banks.
        self.head, self.tail = Bank(INPUTS, config.widths[0], gain=3), Bank(OUTPUTS, config.widths[0], gain=0.025)
        self.scales = nn.ModuleList(nn.ModuleList(_Block(width) for _ in range(count)) for width, count in scales)
        self.down = nn.ModuleList(Bank(features(fine), coarse, 2) for fine, coarse in steps)
        self.up = nn.ModuleList(Bank(features(fine), coarse, 2, gain=0.15) for fine, coarse in steps)
        self.plan = Plan(config.steps)
        self.guide = Gains([width for width, count in scales for _ in range(count + 1)], config.steps)
        self._cache: tuple[Tensor, dict[nn.Module, Filters]] | None = None

    def __getstate__(self) -> dict:
        return super().__getstate__() | {"_cache": None}

    def _taps(self) -> dict[nn.Module, Filters]:
        parts = self.head, self.tail, self.scales, self.down, self.up
        banks = [bank for part in parts for bank in part.modules() if isinstance(bank, Bank)]
        trained = torch.is_grad_enabled() and any(bank.weight.requires_grad for bank in banks)
        if trained or not self.head.weight.is_cpu:  # elsewhere, checking the cache would make the host wait
            return {bank: Filters(bank()) for bank in banks}
        # Keyed on the values, so that no way of editing a parameter leaves the cache stale.
        with torch.inference_mode(False), torch.no_grad():
            key, kept = torch.cat([bank.weight.flatten() for bank in banks]), self._cache
            if kept is None or kept[0].dtype != key.dtype or not kept[0].equal(key):
                kept = self._cache = key, {bank: Filters(bank()) for bank in banks}
        return kept[1]

    def forward(self, x: Tensor, sigma: float | Tensor, **kwargs: object) -> Tensor:
        level = per_image(sigma, x).view(-1, 1, 1, 1)
        hints = Hints((), None, plain_problem(level.flatten(), x.shape[1] != 3), self.config.steps, None)
        return self.step(x, level, hints)[0]

    def step(self, x: Tensor, sigma: Tensor, hints: Hints) -> tuple[Tensor, Memory]:
        if x.shape[1] not in (1, 3) and not hints.is_complex:
            denoised, memory = self.step(*hints.by_channel(x, sigma))
            return denoised.view(x.shape), memory
        taps, remembered = hints.memory or (self._taps(), [])
        inputs, head = read(x, sigma, hints, taps[self.head].weight, 2 ** len(self.scales))
        gains, kept = iter(self.guide(hints.problem, hints.step)), list[Tensor]()
        hidden = self._scale(0, conv3x3(inputs, head), Memory(taps, remembered), gains, kept)
        return written(x, sigma, hidden, taps[self.tail].weight), Memory(taps, kept)

    def _scale(self, scale: int, x: Tensor, memory: Memory, gains: Iterator[Tensor], kept: list[Tensor]) -> Tensor:
        blocks: list[_Block] = list(self.scales[scale])  # type: ignore[call-overload]
        taps, share, *factors = memory.taps, next(gains), *(next(gains) for _ in blocks)
        if memory.features:  # never in full, or it could feed a wave that grows from step to step
            x = x.addcmul_(memory.features[scale], share.to(x.dtype), value=0.5)
        for index, (block, gain) in enumerate(zip(blocks, factors, strict=True)):
            if index == len(blocks) // 2 and scale < len(self.down):
                coarse = self._scale(scale + 1, conv2d(x, taps[self.down[scale]].weight, stride=2), memory, gains, kept)
                x = conv_transpose2d(coarse, taps[self.up[scale]].weight, stride=2).add_(x)
            x = conv3x3(conv3x3(x, taps[block.first], SWISH, gain), taps[block.second], residual=x)
        kept.insert(0, x)
        return x
