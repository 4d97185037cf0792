"""A batch of specimens through their PSFs onto a detector, on their device. Shapes are static, and nothing waits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from costa.operators.convolution.padded import Canvas
from costa.operators.filling import filled
from costa.simulation.counted.specimens import Specimen
from costa.solvers.photon.problem import Detector

EACH = (1, 2, 3)
# In a plane and in a volume.
CORRELATED_SHARE, SATURATED_SHARE = (0.27, 0.1), (0.22, 0.08)
# Of the saturated exposures: those whose one level is known, so that the clipped samples are masked.
KNOWN_CEILING_SHARE = 0.3


class Exposure(NamedTuple):
    """In photons. `blur` and `detector` are what an inspection might find, errors included."""

    clean: Tensor
    y: Tensor
    weight: Tensor
    blur: Canvas
    detector: Detector
    clipped: Tensor  # like y: the samples that saturation took well under their value
    background_noise: Tensor  # its true deviation


class _Dice:
    """Draws one number (B, 1, 1, 1) for each exposure."""

    def __init__(self, like: Tensor) -> None:
        self.shape, self.device = (len(like), 1, 1, 1), like.device

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        return low + (high - low) * torch.rand(self.shape, device=self.device)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.uniform(math.log(low), math.log(high)).exp()

    def chance(self, share: float) -> Tensor:
        return self.uniform() < share

    def normal(self, *size: int) -> Tensor:
        """Or a volume of this size for each."""
        shape = (self.shape[0], *size) if size else self.shape
        return torch.randn(shape, device=self.device)

    def misjudged(self, usually: float, at_times: float) -> Tensor:
        """A factor, with one of these deviations in its logarithm."""
        return (self.normal() * torch.where(self.chance(0.75), usually, at_times)).exp()


def _imaged(specimens: Specimen, optics: Canvas, dice: _Dice) -> tuple[Tensor, Tensor, Tensor]:
    """The scene and its image, with the background; and the read noise."""
    scene = image = specimens.background.view(dice.shape)

    def with_layer(layer: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
        blurred = optics.forward(layer).relu()
        brightest = optics.crop(blurred).amax(EACH, keepdim=True).maximum(0.2 * blurred.amax(EACH, keepdim=True))
        factor = peak / brightest.clamp(min=1e-5)
        return scene + factor * optics.crop(layer), image + factor * optics.crop(blurred)

    layers, peaks = specimens.layers.unbind(1), specimens.peaks.T.reshape(-1, *dice.shape)
    for layer, peak in zip(layers[:-1], peaks, strict=False):
        scene, image = with_layer(layer, peak)
    # Some detectors count exactly, and in others the photons' own noise is lost in the rest.
    usual = dice.log_uniform(0.3, 8) * dice.chance(0.75)
    read_noise = torch.where(dice.chance(0.07), 1.5 * image.amax(EACH, keepdim=True).sqrt(), usual)
    typical_noise = (image.mean(EACH, keepdim=True) + read_noise**2 + 1).sqrt()
    return *with_layer(layers[-1], typical_noise * peaks[-1]), read_noise


def _noise(image: Tensor, read_noise: Tensor, correlation: Tensor, dice: _Dice) -> Tensor:
    """Blurred by a Gaussian of width `correlation`, as after debayering or drizzling."""
    height, width = image.shape[2:]
    white = torch.poisson(image) - image + read_noise * dice.normal(*image.shape[1:])
    rows, columns = torch.fft.fftfreq(height, device=image.device), torch.fft.rfftfreq(width, device=image.device)
    transfer = (-2 * (math.pi * correlation) ** 2 * (rows[:, None] ** 2 + columns**2)).exp()
    return torch.fft.irfft2(torch.fft.rfft2(white) * transfer, (height, width))


def _patterns(signal: Tensor, deviation: Tensor, dice: _Dice) -> Tensor:
    """A lamp's flicker from plane to plane, and what is left of stripes once their offsets are fitted."""
    depth, height, width = signal.shape[1:]
    flicker = dice.normal(depth, 1, 1) * dice.log_uniform(0.002, 0.02) * dice.chance(0.1 * (depth > 1))
    stripes = torch.where(dice.chance(0.5), dice.normal(depth, height, 1), dice.normal(1, 1, width))
    return signal * flicker + deviation * stripes * dice.log_uniform(0.05, 0.5) * dice.chance(0.08)


def _saturated(y: Tensor, flat_field: Tensor, deviation: Tensor, dice: _Dice) -> tuple[Tensor, Tensor]:
    """y, and where it is known to be clipped. Flat-fielding tilts and roughens a ceiling, and stacking rounds it."""
    saturates, known = dice.chance(SATURATED_SHARE[y.shape[1] > 1]), dice.chance(KNOWN_CEILING_SHARE)
    ceiling = dice.log_uniform(0.01, 0.8) * y.amax(EACH, keepdim=True)
    ceiling = ceiling.maximum(2 * y.mean(EACH, keepdim=True) + 10 * deviation)
    roughness = dice.log_uniform(0.001, 0.02) * dice.normal(1, *y.shape[2:])
    uneven = ceiling * (dice.log_uniform(0.003, 0.12) * flat_field + roughness).exp()
    knee = dice.log_uniform(6, 200)
    rounded = y * (-softplus(knee * (y / uneven).clamp(min=1e-6).log()) / knee).exp()
    clipped = torch.where(known, y.minimum(ceiling), rounded)
    return torch.where(saturates, clipped, y), saturates & known & (y > ceiling)


def _found_detector(
    image: Tensor, background: Tensor, read_noise: Tensor, correlation: Tensor, dice: _Dice
) -> Detector:
    """The darkest place of a file may lie far from this part of it, and correlated noise is read far too low."""
    deviation, dimmest = (background + read_noise**2).sqrt(), image.amin(EACH, keepdim=True)
    near = background - 1.5 * dice.uniform() ** 2 * deviation
    far = torch.where(dice.chance(0.6), background * dice.uniform(), background - dice.log_uniform(1, 100) * deviation)
    offset = torch.where(dice.chance(0.55), near, far)
    offset = torch.where(dice.chance(0.7), offset.relu(), offset)
    too_low = (-2 * (2.6 * dice.uniform() * correlation**2).clamp(max=2.6)).exp()
    variance = (dimmest + read_noise**2) * dice.misjudged(0.15, 0.5)
    return Detector(offset, dimmest, too_low * variance, too_low * dice.misjudged(0.25, 1))


def _exposed(specimens: Specimen, scale: int) -> Exposure:
    dice = _Dice(specimens.layers)
    depth, height, width = specimens.measured.shape[1:]
    inside, canvas = (depth, scale * height, scale * width), tuple(specimens.layers.shape[2:])
    believed, true = (Canvas(psf, inside, shape=canvas) for psf in specimens.psfs.unbind(1))
    scene, image, read_noise = _imaged(specimens, true, dice)
    image, background = image[..., ::scale, ::scale], specimens.background.view(dice.shape)
    deviation = (background + read_noise**2 + 0.25).sqrt()
    correlation = dice.uniform(0.25, 1.15) * dice.chance(CORRELATED_SHARE[depth > 1])
    unclipped = image + _noise(image, read_noise, correlation, dice) + _patterns(image - background, deviation, dice)
    y, known_clipped = _saturated(unclipped, specimens.flat_field, deviation, dice)
    clipped = unclipped - y > 0.03 * y + 2 * (image + deviation**2).sqrt()
    y = filled(y[:, None], specimens.measured[:, None])[:, 0]
    weight = (specimens.measured & ~known_clipped).to(y)
    detector = _found_detector(image, background, read_noise, correlation, dice)
    return Exposure(scene, y, weight, believed, detector, clipped, deviation)


def expose(specimens: Specimen, scale: int, seed: int) -> Exposure:
    """It follows from the seed, and leaves torch's random state as it was."""
    device = specimens.layers.device
    with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.autocast(device.type, enabled=False):
        torch.manual_seed(seed)
        return _exposed(specimens, scale)
