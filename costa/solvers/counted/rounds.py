"""Rounds of Richardson–Lucy. After each, a network mixes the round's stages voxel by voxel, and reshapes the mix."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from costa.denoisers.counted.network import CountedNetwork
from costa.operators.convolution.padded import MOST_SHARPENING, smoothed
from costa.solvers.counted.counts import LEAST_LIGHT, Counts

# Where the stages lie, as shares of the first round and of the later ones.
FIRST_STAGES, LATER_STAGES = (0.1, 0.25, 0.5, 1), (0.2, 0.5, 1)
# A network changes the logarithm of a voxel's light by no more than this.
MOST_CHANGE = 3.0
# It is called after each round, with the estimates that were mixed.
OnRound = Callable[[list[Tensor]], object]


class Restored(NamedTuple):
    """In the unit of `Counts`."""

    x: Tensor  # a canvas
    plain: Tensor  # a canvas from the middle of the first round, which no network has touched
    drafts: list[Tensor]  # what each network gave, inside the borders


def round_lengths(network: CountedNetwork, counts: Counts, total: int | None = None) -> list[int]:
    """The first is longer where the blur allows less sharpening, so that it gets as far. `total` scales them all."""
    first, *later = network.config.iterations
    lengths = [round(first * ((1 + MOST_SHARPENING) / (1 + counts.blur.sharpening.mean().item())) ** 0.5), *later]
    ends = [round(end * (total or sum(lengths)) / sum(lengths)) for end in accumulate(lengths, initial=0)]
    return [stop - start for start, stop in pairwise(ends)]


@torch.no_grad()
def _stages(counts: Counts, x: Tensor, iterations: int, shares: tuple[float, ...]) -> Iterator[Tensor]:
    stops = [math.ceil(share * iterations) if share * iterations < 1 else round(share * iterations) for share in shares]
    for done, iterate in enumerate(chain([x], counts.iterated(x, iterations))):
        yield from [iterate] * stops.count(done)


def _companded(x: Tensor) -> Tensor:
    """Linear near 0, and a root far from it."""
    return x * (1 + x.abs()).rsqrt()


@torch.no_grad()
def _features(counts: Counts, estimates: list[Tensor], x: Tensor, moved: Tensor | None) -> tuple[Tensor, Tensor]:
    """What the network reads of the estimates and of how x fits y; and its leeway at each voxel, from 0 to 1.

    Everything is in units of the noise or of its own size nearby, so that a far light changes nothing.
    """
    blur, expected = counts.blur, counts.blur.forward(x)
    deviation = counts.deviation(expected)
    misfit = counts.weight * (counts.y - expected) / deviation * counts.scale
    features = [
        _companded(blur.crop(each)) for each in (blur.adjoint(misfit) / blur.noise_gain, blur.sharpened(misfit))
    ]
    light, deviation = blur.crop(x), blur.crop(deviation)
    mean = smoothed(light)

    def size_of(change: Tensor) -> Tensor:
        return (smoothed(change.square()) + deviation.square() / 100).sqrt()

    for before, after in (*pairwise(estimates), (mean, light)):
        spread = size_of(change := after - before)
        features += [change / spread, (spread / deviation).log() / 2]
    features += [(light + 0.3).log() / 3 - 0.5, blur.crop(counts.seen) * counts.scale**2]
    # The leeway is the contrast of x. A draft that the iterations hardly moved fits y, and is hardly changed.
    spread = spread if moved is None else spread.minimum(size_of(moved))
    return torch.stack(features, dim=2), spread / (spread + mean)


def restore_counts(
    network: CountedNetwork, counts: Counts, on_round: OnRound = len, lengths: Sequence[int] = ()
) -> Restored:
    """Gradients do not pass through the iterations, so each network is trained on its own draft."""
    blur, memory, traits, drafts = counts.blur, None, counts.traits, list[Tensor]()
    x = plain = counts.start
    for unet, iterations in zip(network.rounds, lengths or round_lengths(network, counts), strict=True):
        stages = list(_stages(counts, x.detach(), iterations, LATER_STAGES if drafts else FIRST_STAGES))
        if not drafts:
            x, plain, sharpest, start = stages[1], stages[2], blur.crop(stages[-1]), blur.crop(x)
            estimates = [smoothed(smoothed(start)), start, *map(blur.crop, stages)]
        else:
            estimates = [smoothed(blur.crop(stages[-1])), drafts[-1], *map(blur.crop, stages), sharpest]
        features, leeway = _features(counts, estimates, x, estimates[-2] - drafts[-1] if drafts else None)
        answers, memory = unet(features, traits, memory)
        # A mean of positive estimates, times a positive factor.
        mix = (answers[:, :, 1:].softmax(2) * torch.stack(estimates, dim=2)).sum(2) + LEAST_LIGHT
        drafts.append(mix * (leeway * answers[:, :, 0] / 2).clamp(-MOST_CHANGE, MOST_CHANGE).exp())
        x = torch.addcmul(blur.place(drafts[-1]), counts.beyond, stages[-2 if len(drafts) == 1 else -1])
        on_round(estimates)
        del stages, estimates, features, answers
    # One step gives a faint source back only part of what it lacks.
    return Restored(counts.closed(counts.closed(counts.with_background(x))), plain, drafts)
