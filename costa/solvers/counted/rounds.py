"""Rounds of Richardson–Lucy. After each, a network reshapes the light, and says how much of it the next may move."""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from costa.denoisers.counted.network import CountedNetwork
from costa.solvers.counted.canvas import MOST_SHARPENING, smoothed
from costa.solvers.counted.counts import LEAST_LIGHT, Counts

# A network changes the logarithm of a voxel's light by no more than this.
MOST_RISE, MOST_FALL = 4.0, 12.0


class Restored(NamedTuple):
    """Both are canvases, in the unit of `Counts`."""

    x: Tensor
    plain: Tensor  # after the first round, which no network has touched


class _View(NamedTuple):
    features: Tensor  # (B, D, FEATURES, H, W)
    light: Tensor
    towards: list[Tensor]  # the logarithms of other estimates, over this one
    contrast: Tensor  # of the neighbourhood, from 0 to 1


def _companded(x: Tensor) -> Tensor:
    """Linear near 0, and a root far from it."""
    return x * (1 + x.abs()).rsqrt()


def _view(counts: Counts, x: Tensor, earlier: Tensor) -> _View:
    """Everything is told in units of the noise or of the nearby contrast, so that a far light changes nothing."""
    blur, expected = counts.blur, counts.blur.forward(x)
    deviation = counts.deviation(expected)
    misfit = counts.weight * (counts.y - expected) / deviation * counts.scale
    misfits = blur.crop(blur.adjoint(misfit)) / blur.noise_gain, blur.crop(blur.sharpened(misfit))
    light, deviation = blur.crop(x) + LEAST_LIGHT, blur.crop(deviation)
    others = [smoothed(light), blur.crop(earlier) + LEAST_LIGHT, blur.crop(counts.start)]
    with torch.no_grad():
        spread = (smoothed((light - others[0]).square()) + deviation.square() / 4).sqrt()
    logarithm = light.log()
    features = [_companded(each) for each in (*((other - light) / spread for other in others), *misfits)]
    features += [logarithm / 4 - 0.5, (spread / deviation).log() / 2, blur.crop(counts.seen) * counts.scale**2]
    towards = [other.log() - logarithm for other in others]
    return _View(torch.stack(features, dim=2), light, towards, spread / (spread + others[0].detach()))


def _reshaped(view: _View, answers: Tensor) -> tuple[Tensor, Tensor]:
    """The new light, which is a product and so never negative, and the share of it that is held."""
    *weights, own, held = answers.unbind(2)
    change = view.contrast * own
    for weight, towards in zip(weights, view.towards, strict=True):
        change = torch.addcmul(change, (weight / 2).tanh(), towards, value=1.5)
    return view.light * change.clamp(-MOST_FALL, MOST_RISE).exp(), (2 * held - 1).sigmoid()


def _last(iterates: Iterable[Tensor]) -> Tensor:
    return deque(iterates, maxlen=1)[0]


def round_lengths(network: CountedNetwork, counts: Counts) -> list[int]:
    """The first is longer where the blur allows less sharpening, so that it gets as far."""
    first, *later = network.config.iterations
    return [round(first * ((1 + MOST_SHARPENING) / (1 + counts.blur.sharpening.mean().item())) ** 0.5), *later]


def restore_counts(network: CountedNetwork, counts: Counts, on_round: Callable[[], object] = lambda: None) -> Restored:
    blur, memory, traits = counts.blur, None, counts.traits
    first, *later = round_lengths(network, counts)
    iterates = counts.iterated(counts.start, None, first)
    earlier = _last(islice(iterates, max(first // 3, 1)))
    x = plain = _last(chain([earlier], iterates))
    for unet, iterations in zip(network.rounds, (*later, 0), strict=True):
        on_round()
        view = _view(counts, x, earlier)
        answers, memory = unet(view.features, traits, memory)
        light, share = _reshaped(view, answers)
        x = earlier = torch.addcmul(blur.place(light), counts.beyond, x)
        if iterations:
            held = blur.place(share * light)
            x = held + _last(counts.iterated(x - held, held, iterations))
    return Restored(counts.closed(x), plain)
