"""A small noise-conditional U-Net with a memory. No weights of it ship; users' files open."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from costa.checks import check_positive
from costa.denoisers.compact.layers import PROBLEM_FEATURES, Block, Context, Conv, Plan
from costa.denoisers.fast.convolution import conv3x3
from costa.denoisers.hints import Hints, ScheduledDenoiser
from costa.denoisers.noise_level import per_image
from costa.errors import CostaError

# `scale_free` leaves detail as it is at the first level, and fades to the identity under the second.
NEUTRAL_SIGMA, LEAST_SIGMA = 0.08, 1e-3


@dataclass(frozen=True)
class CompactConfig:
    """The size of the compact denoiser.

    Args:
        width: Channels at half resolution; there are twice as many at quarter resolution.
        outer_blocks: Residual blocks at half resolution, on the way down and again on the way up.
        inner_blocks: Residual blocks at quarter resolution.
        steps: Length of the restoration schedule that the network is trained through.
        memory: Within the schedule, also read the problem, the prox's correction and the previous step's features.
        scale_free: Treat faint detail at a low σ as strong detail at a high one. Without it, flat areas keep noise.
        damping: Factors on the memory at half and at quarter resolution, at inference alone. In full it can feed a
            wave of coloured stripes that grows as it travels, and that small training patches do not show.
    """

    width: int = 48
    outer_blocks: int = 2
    inner_blocks: int = 3
    steps: int = 8
    memory: bool = False
    scale_free: bool = False
    damping: tuple[float, float] = (0.8, 0.5)

    def __post_init__(self) -> None:
        check_positive(width=self.width, outer_blocks=self.outer_blocks, inner_blocks=self.inner_blocks)
        check_positive(steps=self.steps)
        if not all(0 <= factor <= 1 for factor in self.damping):
            raise CostaError(f"damping must lie between 0 and 1, not {self.damping}")


def _scale_free(image: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Detail and σ, divided by the √σ that multiplies the output, which a network without biases cannot undo."""
    boost = (NEUTRAL_SIGMA / sigma.clamp(min=LEAST_SIGMA)).sqrt()
    background = avg_pool2d(avg_pool2d(image, 4), 5, stride=1, padding=2, count_include_pad=False)
    background = interpolate(background, scale_factor=4, mode="bilinear")
    # A faint copy of the background tells where black and white are.
    return background / 4 + boost * (image - background), boost * sigma


class CompactDenoiser(ScheduledDenoiser):
    def __init__(self, config: CompactConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or CompactConfig()
        width, self.is_guided = config.width, config.memory
        # Twelve unshuffled colour planes, σ for colour images, σ for grey ones.
        self.head = Conv(14, width)
        self.encoder = nn.ModuleList(Block(width) for _ in range(config.outer_blocks))
        self.down = Conv(width, 2 * width, size=2, stride=2)
        self.middle = nn.ModuleList(Block(2 * width) for _ in range(config.inner_blocks))
        self.up = Conv(2 * width, 4 * width, size=1, gain=0.1)
        self.decoder = nn.ModuleList(Block(width) for _ in range(config.outer_blocks))
        self.tail = Conv(width, 12, gain=0.05)
        self.plan = Plan(config.steps, config.memory)
        widths = [width] * config.outer_blocks + [2 * width] * config.inner_blocks + [width] * config.outer_blocks
        self.context = Context(width, widths, config.steps) if config.memory else None

    def forward(self, x: Tensor, sigma: float | Tensor, **kwargs: object) -> Tensor:
        return self.step(x, per_image(sigma, x).view(-1, 1, 1, 1))[0]

    def step(self, x: Tensor, sigma: Tensor, hints: Hints | None = None) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The denoised images, and the features for the next step. σ is (B, 1, 1, 1), or a map (B, 1, H, W)."""
        if hints is not None:
            unseen = x.new_zeros(1, 1, 1, 1) if hints.unseen is None else hints.unseen.mean(1, keepdim=True).clamp(0, 1)
            hints = hints._replace(unseen=unseen, problem=hints.problem[:, :PROBLEM_FEATURES])
        if x.shape[1] == 3:
            noise, memory = self._noise(x, sigma, hints, grey=False)
            return x - noise, memory

        def planes(images: Tensor) -> Tensor:
            return images.reshape(-1, 1, *x.shape[2:]).expand(-1, 3, -1, -1)

        def repeated(values: Tensor) -> Tensor:
            return values.expand(len(x), *values.shape[1:]).repeat_interleave(x.shape[1], dim=0)

        if hints is not None and hints.unseen is not None:
            changes = tuple(map(planes, hints.changes))
            hints = Hints(changes, repeated(hints.unseen), repeated(hints.problem), *hints[3:])
        noise, memory = self._noise(planes(x), repeated(sigma), hints, grey=True)
        return x - noise.mean(1).view(x.shape), memory

    def _noise(self, x: Tensor, sigma: Tensor, hints: Hints | None, grey: bool) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        height, width = x.shape[2:]

        def padded(image: Tensor) -> Tensor:
            return pad(image, (0, -width % 4, 0, -height % 4), mode="replicate") if width % 4 or height % 4 else image

        def padded_map(values: Tensor) -> Tensor:
            return values if values.shape[2:] == (1, 1) else padded(values)

        def halved(values: Tensor) -> Tensor:
            """A map, or one value for each image, at the size of the features."""
            values = values if values.shape[2:] == (1, 1) else avg_pool2d(values, 2)
            return values.expand(len(x), -1, -(-height // 4) * 2, -(-width // 4) * 2)

        def stacked(*planes: Tensor) -> Tensor:
            return torch.cat(planes, dim=1).to(self.head.weight.dtype).contiguous(memory_format=torch.channels_last)

        image, level = padded(4 * x - 2), padded_map(sigma)
        if self.config.scale_free:
            image, level = _scale_free(image, level)
        level = halved(10 * level)
        features = self.head(stacked(pixel_unshuffle(image, 2), level * (not grey), level * grey))
        # Scaling by σ makes the denoiser the identity at σ = 0, and evens out the gradients across levels.
        unit = 0.2 * (sigma + 1e-12).sqrt()
        gains: Iterator[Tensor | None] = repeat(None)
        outer = inner = None
        if hints is not None and hints.unseen is not None and self.context is not None:
            changes = (pixel_unshuffle(padded(change / unit), 2) for change in hints.changes)
            features = conv3x3(
                stacked(*changes, halved(padded_map(hints.unseen))), self.context.hints.taps, residual=features
            )
            gains = iter(self.context.gains(hints.problem, hints.step))
            if hints.memory is not None:
                outer, inner = self.context.outer(hints.memory[0]), self.context.inner(hints.memory[1])
                if not self.training:
                    outer, inner = outer.mul_(self.config.damping[0]), inner.mul_(self.config.damping[1])

        def through(blocks: nn.ModuleList, features: Tensor, remembered: Tensor | None = None) -> Tensor:
            features = features if remembered is None else remembered.add_(features)
            for block in blocks:
                features = block(features, next(gains))
            return features

        skip = through(self.encoder, features, outer)
        deep = through(self.middle, self.down(skip), inner)
        features = through(self.decoder, pixel_shuffle(self.up(deep), 2).add_(skip))
        noise = pixel_shuffle(self.tail(features), 2)[..., :height, :width].to(x.dtype)
        return noise * unit.to(x.dtype), (features, deep)
