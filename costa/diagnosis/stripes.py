"""Stripes, as a term of the forward model: y = Ax + an offset for each row + one for each column + noise.

A scene also has a mean profile across its rows. The offsets differ from that in three ways: they are the same all along
a row, they are in every row, and their spectrum is broad. So a horizon, which is one step, and a fence, which
repeats, stay. Given the spectra of both, the offsets' posterior mean is a Wiener filter of the profile.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from costa.boxes import box_means
from costa.measurement.white_noise import MEDIAN_DEVIATION

# Each row is read in this many segments, which may interleave in pieces of so many samples.
SEGMENTS, INTERLEAVED = 4, 4
# Stripes are looked for at so many samples of a row, or at every eighth, and then measured at more.
TRIED_SAMPLES, LONGEST_STRIDE, MOST_SAMPLES = 128, 8, 2048
FEWEST_ROWS = 32
# In cycles for each pixel: where a scene leaves the least in the profile, and where the spectrum's slope is read.
FINE, MIDDLE = (0.3, 0.5), (0.06, 0.2)
# Stripes have this many times the power in which the segments differ, and at most this many times the noise's level.
CLEAR, STRONGEST = 4.0, 5.0
# A blur that leaves less than this of the fine band leaves no scene there.
BLURRED = 0.25
# The steps of white offsets have twice the power of the fine band, and a correlation of −1/2 with the next step.
# Beyond these, they are a scene's.
NARROW, NARROW_UNLESS_WHITE, CORRELATED = 10.0, 4.5, -0.25
# Steps that come again with this correlation are those of a fence, a weave or a line of type.
PERIODIC = 0.5
# A step of this many deviations is an edge of the scene.
EDGE = 4.0


def _deviation(values: Tensor) -> Tensor:
    sample = values.flatten()[:: 1 + values.numel() // 20_000].abs()
    return (sample.nanmedian() / MEDIAN_DEVIATION).maximum(sample.nanquantile(0.8) / 1.3)


def _may_be_striped(planes: Tensor) -> bool:
    """A quick test, which most pictures fail: the rows' sums bend more than those of unrelated samples would."""
    bends = planes[:: 1 + len(planes) // 4].diff(2, dim=1)
    limit = 2 * _deviation(bends)
    bends = bends.clamp(-limit, limit).nan_to_num_()
    return bool(_deviation(bends.sum(2) / bends.norm(dim=2)) ** 2 > CLEAR)


def _steps(planes: Tensor, may_drift: bool) -> tuple[Tensor, Tensor, Tensor]:
    """From each row to the next, where the scene is quiet: (P, H − 1), and (P, H − 1, SEGMENTS); and the noise.

    Where stripes may drift along their rows, the segments interleave.
    """
    steps = planes.diff(dim=1)
    usual = steps.nanmedian(2, keepdim=True).values.nan_to_num()
    rest = steps - usual
    activity = box_means(rest.square().nan_to_num(), 5)
    sample = activity.flatten()[:: 1 + activity.numel() // 20_000]
    quiet = sample[sample > 0].quantile(0.3) if sample.any() else sample.new_ones(())
    weight = (2 - activity / (2.5 * quiet)).clamp(0, 1) * ~rest.isnan()
    columns = torch.arange(planes.shape[2])
    segment = columns // INTERLEAVED % SEGMENTS if may_drift else columns * SEGMENTS // len(columns)
    members = one_hot(segment, SEGMENTS).to(planes)
    sums, weights = (weight * rest.nan_to_num()) @ members, weight @ members
    whole = usual[..., 0] + sums.sum(2) / weights.sum(2).clamp(min=1)
    # A busy segment still has a say, by its median, in whether they all agree.
    medians = torch.stack([rest[..., segment == each].nanmedian(2).values for each in range(SEGMENTS)], dim=2)
    is_quiet = weights > 0.1 * len(columns) / SEGMENTS
    return whole, usual + torch.where(is_quiet, sums / weights, medians.nan_to_num()), (quiet / 2).sqrt()


def _spectrum(steps: Tensor) -> Tensor:
    """Of the profile that has these steps along its second axis, mirrored."""
    profile = torch.cat([torch.zeros_like(steps[:, :1]), steps.cumsum(1)], dim=1)
    return torch.fft.rfft(torch.cat([profile, profile.flip(1)], dim=1), dim=1, norm="ortho")


def _correlations(steps: Tensor) -> Tensor:
    """Of the steps (P, n) with those 0, 1, 2, … rows on."""
    power = torch.fft.rfft(steps - steps.mean(), 2 * steps.shape[1]).abs().square().sum(0)
    covariances = torch.fft.irfft(power)[: steps.shape[1] // 3]
    return covariances / covariances[0]


def _smoothed(power: Tensor) -> Tensor:
    return avg_pool1d(power, 9, 1, 4, count_include_pad=False)


def _roughness(planes: Tensor, noise: Tensor) -> Tensor:
    """The flattest places count the most, as the paper between letters does."""
    return (planes.diff(dim=1).abs() + noise / 10).log().nanmean()


def _estimate(planes: Tensor, may_drift: bool, averaged: int) -> Tensor | None:
    if min(planes.shape[1:]) < FEWEST_ROWS or not _may_be_striped(planes):
        return None
    steps, segments, noise = _steps(planes, may_drift)
    if _correlations(steps)[2:].max() > PERIODIC:
        return None
    spread = _deviation(steps - steps.median())
    is_edge = (steps - steps.median()).abs() > EDGE * spread
    apart = (segments - steps[..., None]) * ~is_edge[..., None]
    steps = torch.where(is_edge, steps.median(), steps)
    is_white = _correlations(steps)[1] < CORRELATED
    if not (is_white or may_drift):
        return None
    spectrum = _spectrum(steps)
    spectrum[:, 0] = 0
    power = spectrum.abs().square()
    # What the scene and the noise put into the profile differs from segment to segment.
    scene = _spectrum(apart).abs().square().sum(2) / (SEGMENTS * (SEGMENTS - 1))
    frequencies = torch.linspace(0, 0.5, power.shape[1])

    def shared_power(band: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """And the scene's. A median, which a periodic scene does not raise."""
        inside = (frequencies >= band[0]) & (frequencies < band[1])
        of_scene = scene[:, inside].median()
        return power[:, inside].median() / MEDIAN_DEVIATION**2 - of_scene, of_scene

    (fine, of_scene), (middle, _) = shared_power(FINE), shared_power(MIDDLE)
    fine = fine.minimum(spread**2)
    least = max(CLEAR * of_scene, spread**2 / (NARROW if is_white else NARROW_UNLESS_WHITE))
    if not least < fine < averaged * (STRONGEST * noise) ** 2:
        return None
    # From white to 1/f, as the read noise of infrared arrays is.
    slope = ((middle / fine).clamp(min=1).log() / math.log(sum(FINE) / sum(MIDDLE))).clamp(max=float(may_drift))
    stripes = fine * (sum(FINE) / 2 / frequencies.clamp(min=frequencies[1])) ** slope
    # The periodogram scatters, so only a clear excess over the stripes' power is taken for the scene's.
    excess = (_smoothed(power) - 2 * stripes).maximum(power - 8 * stripes).relu()
    offsets = torch.fft.irfft(spectrum * stripes / (stripes + excess), dim=1, norm="ortho")[:, : planes.shape[1]]
    return offsets if _roughness(planes - offsets[..., None], noise) < _roughness(planes, noise) else None


def _row_offsets(planes: Tensor, may_drift: bool, averaged: int = 1) -> Tensor | None:
    """(P, H), for planes (P, H, W) in which NaN is not measured. Each is the mean of `averaged` planes."""
    stride = min(max(planes.shape[2] // TRIED_SAMPLES, 1), LONGEST_STRIDE)
    offsets = _estimate(planes[..., ::stride].contiguous(), may_drift, averaged)
    return offsets if offsets is None or stride == 1 else _estimate(planes, may_drift, averaged)


def _passed(kernel: Tensor) -> float:
    """The most that the blur leaves of fine stripes along the rows."""
    profile = kernel.movedim(-2, 0).flatten(1).sum(1)
    length = 8 * len(profile)
    return torch.fft.rfft(profile, length)[math.floor(FINE[0] * length) :].abs().max().item()


def find_stripes(planes: Tensor, kernel: Tensor | None) -> list[Tensor]:
    """Offsets that broadcast to planes (P, H, W): those that all share, as a camera's columns do, and their own.

    Give the kernel if no compression has touched them. Where it leaves no scene as fine as stripes, those may drift.
    """
    found = []
    for turned in (False, True):
        rows, terms = planes.mT if turned else planes, []
        may_drift = kernel is not None and _passed(kernel.mT if turned else kernel) < BLURRED
        rows = rows[..., :: math.ceil(rows.shape[2] / MOST_SAMPLES)]
        shared = _row_offsets(rows.nanmean(0, keepdim=True), may_drift, len(planes)) if len(planes) > 1 else None
        if shared is not None:
            terms.append(shared[..., None])
            rows = rows - terms[0]
        if (own := _row_offsets(rows, may_drift)) is not None:
            terms.append(own[..., None])
        found += [term.mT if turned else term for term in terms]
    return found
