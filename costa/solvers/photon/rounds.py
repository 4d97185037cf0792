"""Rounds of Richardson–Lucy, with a U-Net after each. Shapes are static.

The model is y = A(sources + diffuse) + model error + noise. Richardson–Lucy runs on the sources alone, so it cannot dig
a ring into the diffuse part. A U-Net corrects their sum x, says how much of each voxel is diffuse, and how much of the
coarse residual is the model's error: flux that a wrong PSF puts in the wrong place.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, pixel_shuffle

from costa.denoisers.photon.network import PhotonNetwork
from costa.operators.convolution.padded import smoothed
from costa.solvers.photon.features import (
    Detail,
    Residual,
    detail_of,
    detail_of_y,
    residual_of,
    round_features,
    saturation_features,
)
from costa.solvers.photon.problem import UNSEEN, Problem, repeated
from costa.solvers.photon.richardson_lucy import LEAST_FACTOR, SHIFT, accelerated

# Beyond this, an answer that passes through a sigmoid or an exponential has almost no gradient.
LIVE_GATE = 4.0
# No sample under this share of the brightest one is taken for saturated.
LOWEST_CEILING = 0.4
# A thorough solve makes this many of the last rounds so many times as long.
PROLONGED_ROUNDS, PROLONGATION = 2, 4
# The residual before them, in variances of the noise, from which they grow, and at which they have that length.
# The fitted variance can itself be a third off.
SIGNIFICANT_MISFIT = (1.35, 1.6)


class Estimate(NamedTuple):
    """In the problem's unit. All but the canvas lie inside the borders."""

    x: Tensor
    canvas: Tensor  # x, and what lies beyond the borders
    standard_error: Tensor | None
    weight: Tensor  # the problem's, less what was found to be clipped
    fitted: Tensor  # Ax, with the flux from beyond the borders
    saturation: Tensor  # for each sample, the log-odds that it is clipped; −∞ where it is too low for that
    iterations: int
    gate_excess: Tensor  # a number, which training keeps small


class _Split(NamedTuple):
    """What a round of Richardson–Lucy holds fixed."""

    diffuse: Tensor
    share: Tensor  # of x, which is diffuse
    blurred: Tensor  # A(diffuse)
    target: Tensor  # what the blurred sources should be, with the shift
    shift: Tensor | float


def _saturation(network: PhotonNetwork, problem: Problem) -> Tensor:
    height = problem.y / problem.y.amax((1, 2, 3), keepdim=True).clamp(min=1)
    # On the samples alone, since repeated ones look like a plateau.
    features = [problem.samples(feature) for feature in saturation_features(problem, height)]
    answers, _ = network.guide["saturation"](features, problem.traits(), None)
    return torch.where(problem.samples(height) > LOWEST_CEILING, 2 * answers[:, :, 0] - 3, -torch.inf)


def _corrected(x: Tensor, before: Tensor, mean: Tensor, detail: Detail, residual: Residual, answers: Tensor) -> Tensor:
    """A mean of four positive estimates, times a positive factor, plus flux where the residual has fine detail."""
    own, earlier, smooth, smoother, onward, contrast, added = answers.unbind(2)
    shares = torch.stack([own + 2.5, earlier, smooth, smoother - 1]).softmax(0)
    mix = shares[0] * x + shares[1] * before + shares[2] * mean + shares[3] * smoothed(mean)
    growth = ((x + 0.05) / (before + 0.05)).log()
    exponent = (onward * growth + contrast * detail.rms / (detail.rms + mean)) / 2
    unexplained = residual.deviation * (smoothed(residual.fine.square()) + 0.01).sqrt()
    return mix.relu() * exponent.clamp(-3, 3).exp() + (added - 4).clamp(max=5).exp() * unexplained


def _model_error(problem: Problem, x: Tensor, residual: Residual, gate: Tensor, first: bool) -> Tensor:
    coarse = smoothed(residual.deviation * residual.coarse) / (smoothed(problem.local_weight) + 1e-3)
    if first:
        return gate * coarse
    # Where no flux is left to take away, a coarse excess of the model is always the PSF's fault.
    emptiness = (-3 * smoothed((x + 0.1).log()).exp() / (residual.expected.relu() + 1)).exp()
    excess = (-coarse - 0.3 * residual.deviation).relu()
    return gate * coarse - (1 - gate) * emptiness * excess


def _split(problem: Problem, x: Tensor, share: Tensor, model_error: Tensor) -> _Split:
    diffuse = share * x
    blurred = problem.forward(problem.blur.place(diffuse))
    shift = SHIFT * problem.deviation(blurred.detach())
    return _Split(diffuse, share, blurred, problem.y - blurred - model_error + shift, shift)


def _with_measured_flux(problem: Problem, sources: Tensor, split: _Split) -> Tensor:
    """One step on local sums, which are too wide to add noise."""
    measured = smoothed(problem.weight * split.target)
    expected = smoothed(problem.weight * (problem.forward(sources).relu() + split.shift))
    ratio = problem.weight * smoothed(measured / expected.clamp(min=1e-6))
    return sources * ((problem.adjoint(ratio) + UNSEEN) * problem.step).clamp(min=LEAST_FACTOR)


def _standard_error(
    network: PhotonNetwork,
    problem: Problem,
    x: Tensor,
    before: Tensor,
    features: list[Tensor],
    traits: Tensor,
    memory: Tensor,
) -> Tensor:
    """A factor on a guess from the noise and the contrast. No gradient passes from it to the estimate."""
    with torch.no_grad():
        deviation = problem.deviation(x)
        detail, change = detail_of(x - smoothed(x), deviation), detail_of(x - before, deviation)
        # The last U-Net's channels lie at half the resolution. Any number of them becomes eight at the whole.
        channels = adaptive_avg_pool1d(memory.movedim(1, -1).flatten(0, 2).to(x.dtype), 32)
        planes = pixel_shuffle(channels.view(len(memory), *memory.shape[2:], -1).movedim(-1, 1), 2)
        hidden = planes[..., : x.shape[2], : x.shape[3]].unflatten(0, x.shape[:2]).asinh()
        own = [*detail.features, change.features[1], torch.ones_like(x)]
        features = [feature.detach() for feature in (*features, *own, *hidden.unbind(2))]
        guess = (detail.rms + change.rms + deviation / 2) / 2
    answers, _ = network.guide["error"](features, traits, None)
    return guess * (answers[:, :, 0] / 2).clamp(-8, 8).exp()


def thorough_iterations(network: PhotonNetwork) -> int:
    """For fine structure at a high dose. The networks are trained on this many, and on the usual number."""
    usual = network.config.iterations
    return sum(usual) + (PROLONGATION - 1) * sum(usual[-PROLONGED_ROUNDS:])


def _needed_iterations(network: PhotonNetwork, problem: Problem, residual: Residual) -> int:
    """They grow by degrees, so that neighbouring blocks, and a preview and the whole, get about the same."""
    misfit = float(residual.whole.detach().square().nan_to_num().sum() / problem.weight.sum().clamp(min=1))
    return round(np.interp(misfit, SIGNIFICANT_MISFIT, (sum(network.config.iterations), thorough_iterations(network))))


def _round_lengths(usual: tuple[int, ...], iterations: int) -> list[int]:
    """Fewer iterations shorten all rounds. More go to the last rounds alone."""
    kept = list(usual[:-PROLONGED_ROUNDS]) if iterations > sum(usual) else []
    scaled, total = usual[len(kept) :], iterations - sum(kept)
    ends = [math.ceil(end * total / sum(scaled)) for end in accumulate(scaled, initial=0)]
    return kept + [stop - start for start, stop in pairwise(ends)]


def unrolled(
    network: PhotonNetwork,
    problem: Problem,
    iterations: int | None = None,
    with_error: bool = True,
    on_round: Callable[[], object] = int,
) -> Estimate:
    """With no number of iterations, the residual chooses it, which waits for the device."""
    usual = network.config.iterations
    saturation = _saturation(network, problem)
    # A sample counts whole until it is more likely clipped than not.
    trust = (1 - saturation.detach() / 2).clamp(0, 1)
    problem = replace(problem, weight=problem.weight * repeated(trust, problem.scale))
    blur, of_y = problem.blur, detail_of_y(problem)
    nothing = torch.zeros_like(problem.y)
    beyond = blur.place(nothing, 1)
    sources, split = problem.start, _Split(nothing, nothing, nothing, problem.y + SHIFT, SHIFT)
    memory, excess = None, nothing.new_zeros(())
    lengths = _round_lengths(usual, iterations or sum(usual))
    for index in range(len(usual)):
        on_round()
        length = lengths[index]
        prolonged = min(math.log(max(length / usual[index], 1), PROLONGATION), 1)
        traits = problem.traits(prolonged)
        before = blur.crop(sources) + split.diffuse
        sources = accelerated(problem, sources, split.target, split.shift, length, network.momenta(index))
        x = blur.crop(sources) + split.diffuse + 1e-3
        mean = smoothed(x)
        residual = residual_of(problem, problem.forward(sources) + split.blurred)
        if iterations is None and index == len(usual) - PROLONGED_ROUNDS - 1:
            lengths = _round_lengths(usual, _needed_iterations(network, problem, residual))
        of_change, of_x = detail_of(x - before, residual.deviation), detail_of(x - mean, residual.deviation)
        features = round_features(problem, x, residual, [of_change, of_x, of_y], split.share)
        answers, memory = network.rounds[index](features, traits, memory)
        corrections, gates = answers.split((7, 2), dim=2)
        diffuse_gate, error_gate = gates.unbind(2)
        x = _corrected(x, before, mean, of_x, residual, corrections)
        model_error = _model_error(problem, x, residual, (error_gate - 1.5).sigmoid(), first=index == 0)
        split = _split(problem, x, (diffuse_gate - 1).sigmoid(), model_error)
        sources = torch.addcmul(blur.place(x - split.diffuse), beyond, sources)
        if answers.requires_grad:
            excess = excess + (answers[:, :, -3:].abs() - LIVE_GATE).relu().square().mean()
    assert memory is not None
    sources = _with_measured_flux(problem, sources, split)
    x = blur.crop(sources) + split.diffuse
    expected = problem.forward(sources.detach()) + split.blurred.detach()
    standard_error = _standard_error(network, problem, x, before, features, traits, memory) if with_error else None
    canvas = sources.detach() + blur.place(split.diffuse.detach())
    return Estimate(x, canvas, standard_error, problem.weight, expected, saturation, sum(lengths), excess)
