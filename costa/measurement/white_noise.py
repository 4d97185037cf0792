"""The noise level of a measurement, from the measurement alone."""

import math

import torch
from torch import Tensor
from torch.nn.functional import unfold

from costa.boxes import box_means, box_sums
from costa.linalg import median
from costa.windows import spread_windows

WINDOW = 192
FLATTEST = 0.1
# Fewer patches than this for each of their samples give eigenvalues that spread too far.
PATCHES_PER_SAMPLE = 25
# The median of |N(0, 1)|.
MEDIAN_DEVIATION = 0.6745
# The noise of real coils is correlated, so that its quiet mixes have about this many times less than the mean.
UNEVEN_COILS = 1.5


def _windows(image: Tensor) -> Tensor:
    """Up to sixteen, spread over the image, so that the cost does not grow with it."""
    counts = [min(4, math.ceil(length / WINDOW)) for length in image.shape[1:]]
    return torch.stack([image[:, *window] for window in spread_windows(image.shape[1:], WINDOW, counts, to_edges=True)])


def _flattest_patches(windows: Tensor, unusable: Tensor, size: int) -> Tensor:
    """Flatness is judged on a smoothed image and a wide area, so that it does not pick patches for their low noise."""
    smooth = box_means(windows.mean(1, keepdim=True), 3)
    busy = sum(slope.square() for slope in torch.gradient(smooth, dim=(2, 3)))
    busy = box_means(box_sums(torch.as_tensor(busy), size), 9) / size**2
    # Clipped areas have lost their noise.
    clipped = box_sums(((windows == 0) | (windows == 1) | unusable).any(1, keepdim=True), size)
    patches, (_, _, rows, columns) = windows.unfold(2, size, 1).unfold(3, size, 1), busy.shape
    count = min(max(int(FLATTEST * busy.numel()), PATCHES_PER_SAMPLE * windows.shape[1] * size**2), busy.numel())
    chosen = (busy + clipped).flatten().topk(count, largest=False, sorted=False).indices
    return patches[chosen // (rows * columns), :, chosen // columns % rows, chosen % columns].flatten(1)


def _patches(image: Tensor, usable: Tensor | None) -> Tensor:
    if (image == image[:1]).all():
        image = image[:1]
    size, windows = 2 if min(image.shape[1:]) < 24 else 4 if len(image) == 3 else 5, _windows(image)
    if usable is None:
        return unfold(windows, size, stride=2).mT.flatten(0, 1)
    return _flattest_patches(windows, ~_windows(usable), size)


def patch_variances(image: Tensor, usable: Tensor | None) -> Tensor:
    """The rising eigenvalues of the covariance of the flattest `usable` patches; with None, of patches all over."""
    return torch.linalg.eigvalsh(_patches(image, usable).double().T.cov())


def left_by_clipping(image: Tensor, usable: Tensor) -> Tensor:
    """The share of the noise's level that those patches show. On white paper, half of it is cut off."""
    patches = _patches(image, usable)
    cut = ((patches == image.min()) | (patches == image.max())).to(image).mean().clamp(1e-6, 0.5)
    limit = -torch.special.ndtri(cut)
    density = (-limit.square() / 2).exp() / math.sqrt(2 * math.pi)
    # The moments of min(N(0, 1), limit).
    return (1 - cut - limit * density + limit.square() * cut - (limit * cut - density).square()).sqrt()


def _of_image(image: Tensor, usable: Tensor) -> Tensor:
    eigenvalues = patch_variances(image, usable)
    # Noise alone spreads evenly about its variance; the picture adds a tail of large eigenvalues.
    while eigenvalues.mean() > eigenvalues.quantile(0.5) and len(eigenvalues) > 2:
        eigenvalues = eigenvalues[:-1]
    return eigenvalues.mean().clamp(min=0).sqrt().to(image)


def image_noise(y: Tensor, measured: Tensor | None = None) -> Tensor:
    """(B,), for white noise, from the covariance of patches (Chen, Zhu and Heng 2015).

    deepinv's version takes every patch, so texture raises it and clipping lowers it; it also fails on small images.
    """
    usable = (y.new_ones((), dtype=torch.bool) if measured is None else measured).expand_as(y)
    return torch.stack([_of_image(image, each.all(0, keepdim=True)) for image, each in zip(y, usable, strict=True)])


def finest_detail(y: Tensor) -> Tensor:
    """The second difference along both axes, two pixels smaller than y. White noise keeps its level."""
    return y.diff(2, dim=2).diff(2, dim=3) / 6


def fine_grain(y: Tensor, seen: Tensor | None = None) -> Tensor:
    """(B,): the white noise that would explain the finest detail of the luminance. Texture raises it."""
    if min(y.shape[2:]) < 3:
        return y.new_ones(len(y))
    if seen is not None:
        y = torch.where(seen > 0, y, math.nan)
    detail = finest_detail(y.mean(1, keepdim=True)).abs().flatten(1)
    return median(detail).nan_to_num(1) * math.sqrt(y.shape[1]) / MEDIAN_DEVIATION


def _quiet_coils(samples: Tensor) -> Tensor:
    """From (channels, samples), the outermost first. Coils see one object, so some mixes of them hold only noise."""
    samples, least = samples[:, (samples != 0).all(0)].double(), PATCHES_PER_SAMPLE * len(samples)
    if samples.shape[1] < least:
        return samples.new_tensor(math.inf)
    samples = samples[:, : max(least, samples.shape[1] // 10)]
    variances = torch.linalg.eigvalsh(samples @ samples.T / samples.shape[1]).clamp(min=0)
    return UNEVEN_COILS * variances[(len(variances) - 1) // 4].sqrt()


def kspace_noise(y: Tensor, radius: Tensor | None = None) -> Tensor:
    """(B,), from the outermost tenth of the measured samples, where the signal is weakest. A grid needs no `radius`."""
    if radius is None:
        rows, columns = (torch.linspace(-1, 1, length, device=y.device) for length in y.shape[-2:])
        radius = torch.hypot(rows[:, None], columns).expand(y.shape[2:])
    levels = []
    for channels in y:
        measured = (channels != 0).any(0)
        samples = channels[:, measured][:, radius[measured].argsort(descending=True, stable=True)]
        outer = samples[:, : samples.shape[1] // 10 + 1]
        level = outer[outer != 0].abs().median().nan_to_num(0) / MEDIAN_DEVIATION
        levels.append(level.minimum(_quiet_coils(samples).to(level)))
    return torch.stack(levels)
