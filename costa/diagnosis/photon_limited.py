"""Whether a picture is photon-limited, as from a microscope or telescope; and its lower bound and its detector."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, cosine_similarity

from costa.diagnosis.level import SMALLEST_WINDOW
from costa.diagnosis.level_features import is_unblurred
from costa.diagnosis.noise_line import Line, Samples, clumping, fit_line, sample_details
from costa.diagnosis.photon_noise import as_noise_model, find_photon_noise, passes_texture, share_of_noise
from costa.measurement.measurement import Measurement, RestorerName
from costa.measurement.noise_model import NoiseModel
from costa.operators.kernels.kernel import Kernel

# A resampled or measured kernel may have this share of its weight under zero.
MOST_NEGATIVE = 0.3
# The skewness of light that stands on a background, of stars and spots, and one that even few night photographs have.
SPARSE, POINT_LIKE, BEYOND_PHOTOGRAPHS = 2.5, 3.0, 8.0
# Under this, dark objects lie on a bright field, and their thin parts go far under any lower bound that is found.
BRIGHT_FIELD = -0.5
# Noise grows if its variance at the typical signal is this many times that of the background.
GROWING = 1.5
# The correlation with a Gaussian that Moffat's and Airy's profiles exceed, and a disc does not.
SPOT_LIKE = 0.93
# Planes that make a stack deep.
DEEP = 8
# The side of the cells whose darkest gives the lower bound. Noise takes it down by CHANCE to DEEPEST deviations.
CELL, CHANCE, DEEPEST = 6, 2.5, 5.5
# The scene may lie this many times as far under the darkest cell as blurring once more would raise that cell.
OUT_OF_FOCUS = 4.0


def spreads_light(kernel: Kernel) -> bool:
    return bool(-kernel.taps.clamp(max=0).sum() <= MOST_NEGATIVE * kernel.taps.sum())


def _volume(image: Tensor) -> Tensor:
    """(1, C, D, H, W), where a plane has a depth of 1."""
    return image if image.ndim == 5 else image.unsqueeze(2)


def _cell_means(y: Tensor, side: int) -> Tensor:
    cell = [min(length, most) for length, most in zip(y.shape[2:], (2, side, side), strict=True)]
    return avg_pool3d(y, cell, [max(length // 2, 1) for length in cell])


def darkest_cell(y: Tensor) -> float:
    return _cell_means(_volume(y), CELL).min().item()


def _skewness(y: Tensor) -> float:
    means = _cell_means(_volume(y).mean(1, keepdim=True), 4).double()
    means -= means.mean()
    return (means.pow(3).mean() / means.square().mean() ** 1.5).nan_to_num().item()


def is_for_display(m: Measurement) -> bool:
    """Eight bits mostly hold a tone curve and compression, which are no counts."""
    values = 255 * m.unit.outward(m.y[..., :64, :].double())
    values = values if m.measured is None else values[m.measured[..., :64, :].expand_as(values)]
    return bool(((values - values.round()).abs() < 0.01).all() and (values < 256).all() and (values > 0.5).any())


def _is_a_spot(taps: Tensor) -> bool:
    """Whether a kernel is like a Gaussian of its own norm, as the blur of optics and of seeing is, and no shake is."""
    variance = 1 / (4 * math.pi * taps.square().sum())
    rows, columns = ((-(torch.arange(n) - n // 2).square() / (2 * variance)).softmax(0) for n in taps.shape)
    return bool(cosine_similarity(taps.flatten(), rows.outer(columns).flatten(), dim=0) > SPOT_LIKE)


def _noise_grows(m: Measurement) -> bool:
    """Or is uneven, by what is stated of it."""
    if m.variance is not None:
        return True
    line = fit_line(sample_details(m.y.flatten(0, -3)), m.blur.kernel.pattern.cpu())
    return min(m.y.shape[-2:]) >= SMALLEST_WINDOW and line.variance > GROWING * line.dark


def _is_photon_limited(m: Measurement) -> bool:
    if not spreads_light(m.blur.kernel) or min(m.y.shape[-2:]) < 8:
        return False
    if m.y.ndim == 5 and m.y.shape[2] >= DEEP:
        return True
    skewness = _skewness(m.y)
    if m.y.ndim == 5:  # With even noise, a few planes are better restored as photographs, by 0.5 to 3 dB.
        return skewness > SPARSE or _noise_grows(m)
    taps, grey = m.blur.kernel.pattern.cpu(), m.y.shape[1] == 1
    is_blurred, is_linear = not is_unblurred(taps, m.blur.scale), not is_for_display(m)
    if grey and is_linear and is_blurred and _is_a_spot(taps) and _noise_grows(m):
        return skewness > BRIGHT_FIELD
    # That leaves stars on a bright sky, colour, and what is only to be denoised. Those must be sparse.
    if skewness <= SPARSE or not (is_blurred or is_linear):
        return False
    if grey and m.variance is not None:
        return True
    if find_photon_noise(m.y[0], None if m.measured is None else m.measured[0]):
        return skewness > POINT_LIKE
    return (skewness > BEYOND_PHOTOGRAPHS or grey) and is_linear


def choose_restorer(m: Measurement) -> RestorerName:
    """For one image, with its holes filled. Only its pixels and its blur have a say."""
    return RestorerName.PHOTON_LIMITED if _is_photon_limited(m) else RestorerName.PLUG_AND_PLAY


def _lower_bound(y: Tensor, taps: Tensor, line: Line, zero: float) -> float:
    """For a volume (D, H, W). It errs low, which costs little, where too high a lower bound would cut the scene off."""
    means = _cell_means(y[None, None], CELL)[0, 0]
    darkest, noise = means.min().item(), math.sqrt(line.dark) / CELL
    around = y
    for dim, index in enumerate(torch.unravel_index(means.argmin(), means.shape)):
        centre = round((index.item() + 0.5) * y.shape[dim] / means.shape[dim] - 0.5)
        places = centre + taps.shape[dim] // 2 - torch.arange(taps.shape[dim])
        around = around.index_select(dim, places.clamp(0, y.shape[dim] - 1))
    out_of_focus = max((around * taps).sum().item() - darkest - DEEPEST * noise, 0)
    # Larger cells tell the level of an even background better. Where they are brighter than by chance, it is not even.
    gap = _cell_means(y[None, None], 3 * CELL).min().item() - darkest
    darkest += max(min(gap, 2 * CHANCE * noise - gap), 0)
    # Well under the value at which the noise would vanish, there is no light left.
    unlit = line.background - 1.5 * line.dark / line.slope if line.slope else -math.inf
    # Only a sky from which too much was taken off lies under zero.
    return max(
        darkest - OUT_OF_FOCUS * out_of_focus,
        min(unlit, darkest),
        zero if darkest + DEEPEST * noise >= zero else darkest,
    )


def _stated_line(y: Tensor, variance: Tensor, measured: Tensor, found: Line) -> Line:
    """Samples that are stated to be far noisier than the others of their brightness have no say."""
    usable = (measured & variance.isfinite() & (variance > 0)).flatten().nonzero()[:, 0]
    usable = usable[:: 1 + len(usable) // 2**20]
    signal, variances = (
        (y.flatten()[usable] - found.background).double().clamp(min=0),
        variance.flatten()[usable].double(),
    )
    relative = variances / (found.dark + found.slope * signal + 1e-30)
    usual = relative <= 10 * relative.median()
    return fit_line(Samples(signal[usual], variances[usual], variances[usual], found.background))


def without_saturated(m: Measurement) -> Measurement:
    measured = torch.ones_like(m.y, dtype=torch.bool) if m.measured is None else m.measured
    if m.ceiling is not None and (unsaturated := measured & (m.y < m.ceiling)).any():
        measured = unsaturated
    return replace(m, measured=None if measured.all() else measured)


def with_detector(m: Measurement) -> Measurement:
    """For one channel. It gets its lower bound and its noise, and what was saturated is left out."""
    y, taps, scale = _volume(m.y)[0, 0], _volume(m.blur.kernel.taps)[0, 0].to(m.y), m.blur.scale
    m = without_saturated(m)
    measured = torch.ones_like(m.y, dtype=torch.bool) if m.measured is None else m.measured
    seen = None if m.measured is None else _volume(measured)[0, 0]
    line = fit_line(sample_details(y, seen), taps)
    if m.variance is not None:
        line = max(line, _stated_line(m.y, m.variance, measured, line), key=lambda each: each.dark)
    sharp = m.y.ndim == 4 and m.variance is None and passes_texture(taps[0], scale)
    share = share_of_noise(y, seen, line) if sharp else 1
    factor = share if share < 1 else clumping(y, line, taps)
    line = line._replace(dark=factor * line.dark, slope=factor * line.slope)
    if m.noise is not None:
        line = line._replace(dark=m.level.item() ** 2)
    noise: NoiseModel = replace(as_noise_model(line), estimated=m.noise is None)
    return replace(
        m, restorer=RestorerName.PHOTON_LIMITED, noise=noise, lower_bound=_lower_bound(y, taps, line, m.zero)
    )
