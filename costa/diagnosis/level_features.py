"""What the level network reads from one window of y. None of it changes with y's unit."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from costa.boxes import box_means
from costa.measurement.white_noise import fine_grain, finest_detail, image_noise, left_by_clipping, patch_variances
from costa.operators.convolution.circular import FourierData, first_row

# Band j is what a Wiener filter lets in when its noise, over the scene's gradients, falls from LADDER[j] to the last.
LADDER = tuple(0.008 * 2.2**j for j in range(8))
RINGS = (0.02, 0.05, 0.1, 0.18, 0.3, 0.71)
# Octaves, in cycles for each pixel. A camera's noise is judged by the second.
OCTAVES = (0.4, 0.2, 0.1, 0.05)
TAPER = 12
TINY = 1e-10


def _taper(length: int) -> Tensor:
    edge = torch.arange(length).minimum(torch.arange(length).flip(0)) + 0.5
    return (math.pi / 2 * (edge / min(TAPER, length / 4)).clamp(max=1)).sin().square()


def _opponent(y: Tensor) -> Tensor:
    """Luminance, and the colour difference that chroma subsampling hurts most. White noise keeps its level."""
    if len(y) != 3:
        return y.mean(0, keepdim=True) * math.sqrt(len(y))
    return torch.stack([y.sum(0) / math.sqrt(3), (y[0] - y[2]) / math.sqrt(2)])


def _bands(spectrum: Tensor, blur: FourierData, usable: Tensor) -> Tensor:
    """In each band, the white noise that would explain its quiet, its usual and its busy places."""
    signal = blur.smooth_power[0, 0]
    passed = torch.stack([torch.ones_like(signal), *(signal / (signal + ratio**2) for ratio in LADDER)])
    filters = passed[:-1] - passed[1:]
    width = filters.square().mean((1, 2)).clamp(min=1e-20)
    images = torch.fft.irfft2(filters[:, None] * spectrum, s=blur.y.shape[2:], norm="ortho")
    energy = avg_pool2d(images.square(), 8, 4).flatten(2)[..., usable.flatten()] / width[:, None, None]
    quantiles = energy.quantile(energy.new_tensor([0.08, 0.3, 0.6, 0.92]), dim=2)
    expected = (filters.square() * signal).mean((1, 2)) / width
    return torch.cat(
        [quantiles[..., 0], quantiles[1::2, :, -1], energy[:, 0].mean(1)[None], expected[None], width[None]]
    )


def _rings(spectrum: Tensor, blur: FourierData) -> Tensor:
    """At each frequency, the power where the kernel is weak and where it is strong. A wrong kernel shows here."""
    height, width = blur.y.shape[2:]
    radius = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width))
    gain, power = blur.power[0, 0] * blur.scale**2, spectrum[0].abs().square()
    means = []
    for inner, outer in pairwise(RINGS):
        ring = (radius > inner) & (radius <= max(outer, inner + 1.5 / min(height, width)))
        order = gain[ring].argsort(stable=True)
        for part in torch.stack([gain[ring], power[ring]])[:, order].tensor_split(3, dim=1):
            means.append(part.mean(1))
    return torch.cat(means).nan_to_num(1)


def _octaves(spectrum: Tensor, shape: torch.Size, usable: Tensor) -> Tensor:
    """(4, octaves, 2): the power of quiet to busy places, in luminance and in colour, whatever the kernel."""
    radius = torch.hypot(torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1]))
    filters = (-2 * (radius / torch.tensor(OCTAVES).view(-1, 1, 1)).log2().square()).exp()
    images = torch.fft.irfft2(filters[:, None] * spectrum, s=shape, norm="ortho")
    energy = (
        avg_pool2d(images.square(), 8, 4).flatten(2)[..., usable.flatten()]
        / filters.square().mean((1, 2))[:, None, None]
    )
    return energy.quantile(energy.new_tensor([0.05, 0.2, 0.5, 0.9]), dim=2)[..., [0, -1]]


def _likeness_to_noise(spectrum: Tensor, shape: torch.Size) -> Tensor:
    """For the two finest octaves: how far the spectrum is from flat. A pattern has peaks, and a texture a direction."""
    down, across = torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1])
    power, turns, facts = spectrum[0].abs().square() + TINY, 2 * torch.atan2(down, across), []
    for centre in OCTAVES[:2]:
        ring = (torch.hypot(down, across) / centre).log2().abs() < 0.5
        share = power[ring] / power[ring].mean()
        facts += [share.median().log(), share.square().mean().log(), torch.polar(share, turns[ring]).mean().abs()]
    return torch.stack(facts)


def _blockiness(luminance: Tensor) -> Tensor:
    """How unevenly the finest detail falls on a grid of 8, as it does after JPEG and WebP."""
    shares = []
    for image in (luminance, luminance.T):
        profile = image.diff(3, dim=1).abs().add(1e-4).log().mean(0)
        phases = profile[: len(profile) // 8 * 8].view(-1, 8).mean(0)
        shares.append(torch.fft.rfft(phases).abs()[[1, 2, 4]])
    return (shares[0] + shares[1]).log1p()


def _without_blur(y: Tensor, usable: Tensor, white: Tensor) -> Tensor:
    """Noise, unlike detail, is the same in every mix of pixels, in every place and at every value but the limits."""
    places = torch.tensor([0, 0.15, 0.35, 0.6, 0.8, 0.92], dtype=torch.float64)
    mixes = [patch_variances(y, each).quantile(places).to(y) / white**2 for each in (usable[None], None)]
    detail, shade = finest_detail(y[None])[0].square() / white**2, box_means(y[None], 5)[0, :, 1:-1, 1:-1]
    by_shade = [part.median() for part in detail.flatten()[shade.flatten().argsort(stable=True)].tensor_split(5)]
    at_limits = [(y == limit).float().mean() + 1e-3 for limit in (y.min(), y.max())]
    return torch.cat([*mixes, torch.stack(by_shade + at_limits)]).clamp(1e-3, 1e5).log()


def _form(kernel: Tensor) -> Tensor:
    """How large the kernel is, and how far from a round bell. Only a bell is likely to have been guessed."""
    weights = kernel.abs().flatten() / kernel.abs().sum()
    places = torch.cartesian_prod(*(torch.arange(length).to(kernel) for length in kernel.shape))
    places = places - weights @ places
    narrow, wide = torch.linalg.eigvalsh(places.T * weights @ places) + 1 / 12
    filled = 1 / (weights.square().sum() * 4 * math.pi * (narrow * wide).sqrt())
    return torch.stack([wide, wide / narrow, filled]).log()


def is_unblurred(kernel: Tensor, scale: int) -> bool:
    """Or so nearly that the picture looks it."""
    return scale == 1 and kernel.max().item() > 0.9


def level_features(y: Tensor, kernel: Tensor, scale: int, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The features, and the white level that they are relative to.

    The last is the logarithm of the level of coarser noise, over the white one.
    y is (C, h, w) on the CPU, at least 24 a side, with its holes filled. `usable` (h, w) is False in the holes.
    """
    height, width = y.shape[1:]
    contrast = (y - y.mean((1, 2), keepdim=True)).std().clamp(min=1e-12)
    planes = _opponent((y - y.mean((1, 2), keepdim=True)) / contrast)
    blur = FourierData(first_row(kernel[None, None], scale * height, scale * width), scale, planes[None])
    taper = _taper(height)[:, None] * _taper(width)
    spectrum = torch.fft.rfft2(planes * taper, norm="ortho")
    cells = max_pool2d(((taper < 0.6) | ~usable)[None].float(), 8, 4)[0] == 0
    cells = cells if cells.sum() >= 4 else avg_pool2d(taper[None], 8, 4)[0] > 0.8
    white = image_noise(y[None], usable[None, None])[0].clamp(min=1e-3 * contrast)
    white = white / left_by_clipping(y, usable[None]) if is_unblurred(kernel, scale) else white
    grain = fine_grain(y[None], usable[None, None])
    variance = (white / contrast).square()
    bands, rings = _bands(spectrum, blur, cells), _rings(spectrum, blur)
    bands[:-2] /= variance
    rings[1::2] /= variance
    powers = torch.cat([bands.flatten(), rings, variance[None], (grain / white).square()]).clamp(1e-6, 1 / TINY)
    octaves = _octaves(spectrum, blur.y.shape[2:], cells) + 1e-7
    quiet = octaves[1, 1, 0]
    coarse = torch.cat([(octaves / quiet).flatten().log(), _likeness_to_noise(spectrum, blur.y.shape[2:])])
    facts = y.new_tensor([len(y) == 3, math.log(scale), math.log(height * width) / 2])
    facts = torch.cat([facts, _without_blur(y, usable, white) if is_unblurred(kernel, scale) else _form(kernel)])
    return torch.cat([powers.log(), _blockiness(planes[0]), facts, coarse, (quiet / variance).log()[None] / 2]), white
