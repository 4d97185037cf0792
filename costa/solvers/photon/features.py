"""What the networks read. It is in units of the noise, or of its own size nearby, so a far star changes nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from costa.boxes import box_maxima
from costa.operators.convolution.padded import smoothed
from costa.solvers.photon.problem import Problem


class Detail(NamedTuple):
    """An image around zero, as its local RMS and the two features that hold it."""

    rms: Tensor
    features: tuple[Tensor, Tensor]


class Residual(NamedTuple):
    """y − Ax over the noise's deviation, in bands."""

    expected: Tensor
    deviation: Tensor
    whole: Tensor
    coarse: Tensor
    deblurred: Tensor
    fine: Tensor  # of the deblurred one


def companded(x: Tensor) -> Tensor:
    """Linear near 0, then a root, and bounded far from it."""
    size = x.abs()
    return x * torch.addcmul(size + 1, size, size + 1, value=1 / 30).rsqrt_()


def detail_of(image: Tensor, deviation: Tensor) -> Detail:
    rms = (smoothed(image.square()) + deviation.square() / 100).sqrt()
    return Detail(rms, (image / rms, (rms / deviation).log() / 2))


def detail_of_y(problem: Problem) -> Detail:
    mean = smoothed(problem.y)
    return detail_of(problem.weight * (problem.y - mean), problem.deviation(mean))


def residual_of(problem: Problem, expected: Tensor) -> Residual:
    deviation = problem.deviation(expected.detach())
    whole = problem.weight * (problem.y - expected) / deviation
    deblurred = problem.wiener(whole)
    return Residual(expected, deviation, whole, smoothed(whole), deblurred, deblurred - smoothed(deblurred))


def round_features(
    problem: Problem, x: Tensor, residual: Residual, details: list[Detail], share: Tensor
) -> list[Tensor]:
    """Sixteen. `share` is that of x which is diffuse."""
    blur = problem.blur
    matched = blur.crop(problem.adjoint(residual.whole)) / blur.noise_gain
    bands = matched, residual.deblurred, residual.fine, residual.whole - residual.coarse, 3 * residual.coarse
    features = [*map(companded, bands), *(feature for detail in details for feature in detail.features)]
    brightness = (x + 0.3).log() / 3 - 0.5
    out_of_focus = ((residual.expected.relu() + 1) / (x + 1)).log() / 2
    return [*features, brightness, blur.crop(problem.sensitivity), out_of_focus, 2 * share - 1, 2 * problem.weight - 2]


def saturation_features(problem: Problem, height: Tensor) -> list[Tensor]:
    """Eight. A clipped top is flat, has too little noise, and has a rim that is too sharp for the PSF.

    `height` is y as a share of its brightest sample.
    """
    y = problem.y
    nearby = box_maxima(y, 7)
    deviation = problem.deviation(nearby)
    size = nearby.relu() + deviation
    contrasts = 30 * (nearby - y) / size, 10 * (y - problem.blurred_again) / size, (nearby - y) / deviation
    features = [*map(companded, contrasts), *detail_of_y(problem).features]
    return [*features, 2 * height - 1, (size / deviation).log() / 2 - 1, torch.ones_like(y)]
