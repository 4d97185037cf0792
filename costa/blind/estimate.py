"""One kernel for a picture, from the picture alone."""

import math
from dataclasses import replace
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.blind.finding import Finding
from costa.blind.regions import Regions, has_lights_in_the_dark, read_regions
from costa.blind.search import PIXELS, SIDE, search
from costa.blind.verdict import verdict_on
from costa.errors import CostaError
from costa.measurement.white_noise import image_noise

SMALLEST_SIDE = 48
# The largest kernel that is looked for unasked, also at most a quarter of the shorter side; and that may be asked for.
LARGEST_FOUND, LARGEST_GIVEN = 127, 255
# The search is tuned for regions with this RMS slope at a quarter of their size.
CONTRAST = 0.05
# Noise alone has a slope of 0.13 times its level at that size.
LEAST_SLOPE_PER_NOISE = 0.25
# Edges that all run one way say nothing of the blur along them.
LEAST_ISOTROPY = 0.1


def _check(y: Tensor, size: int | None) -> None:
    if not isinstance(y, Tensor) or y.ndim != 4 or not y.is_floating_point() or not y.numel():
        got = f"{y.dtype} of shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
        raise CostaError(f"y must be a tensor of floats of shape (B, C, H, W), not {got}")
    most = min(min(y.shape[2:]) // 2, LARGEST_GIVEN)
    if size is not None and not (isinstance(size, Integral) and 3 <= size <= most):
        raise CostaError(
            f"the kernel's size must be a whole number from 3 to half the picture's shorter side, "
            f"and at most {LARGEST_GIVEN}: {size} does not suit {y.shape[3]}×{y.shape[2]}"
        )


def _find(regions: Regions, largest: int) -> Finding:
    telling = regions.most_telling(SIDE, PIXELS)
    weakest, strongest = telling.shrunk(0.5).slopes()
    peak = telling.grey.abs().max().item()
    if weakest <= max(LEAST_ISOTROPY * strongest, 1e-5 * peak):
        return Finding.leave("featureless")
    noise = peak * image_noise(telling.grey / peak).median().item()
    if weakest < LEAST_SLOPE_PER_NOISE * noise:
        return Finding.leave("featureless")
    gain = CONTRAST * math.sqrt(2) / math.hypot(weakest, strongest)
    regions = replace(regions, grey=(regions.grey - telling.grey.mean()) * gain)
    return verdict_on(regions, *search(regions, gain * noise, largest), largest)


def _framed(kernel: Tensor, size: int) -> Tensor:
    """Padded so that its centre stays at index size // 2."""
    before = size // 2 - len(kernel) // 2
    return pad(kernel, (before, size - len(kernel) - before) * 2)


@torch.no_grad()
def find_blur(
    y: Tensor,
    size: int | None = None,
    *,
    measured: Tensor | None = None,
    ceiling: float | None = 1.0,
    device: torch.device | None = None,
) -> Finding:
    """The kernel of `y` (1, C, h, w), whether to use it, and how far to trust it.

    Pixels are ignored where they are not finite, where `measured` is False, and where they reach `ceiling`.
    """
    _check(y, size)
    finding, device = Finding.leave("featureless"), device or y.device
    if min(y.shape[2:]) >= SMALLEST_SIDE:
        largest = (int(size) - 1 if size else min(min(y.shape[2:]) // 4, LARGEST_FOUND)) | 1
        with torch.autocast(device.type, enabled=False):
            finding = _find(read_regions(y, measured, ceiling, device), largest)
        if not finding.act and has_lights_in_the_dark(y, ceiling):
            finding = Finding.leave("lights")
    return replace(finding, kernel=_framed(finding.kernel, int(size))) if size else finding


def estimate_kernel(y: Tensor, size: int | None = None) -> Tensor:
    """Estimate the blur of each image: camera shake, defocus or soft optics.

    An image that is sharp, has too little structure or is unevenly blurred gets the identity.

    Args:
        y: Blurred images (B, C, H, W) in [0, 1]. NaN means not measured.
        size: The side of the kernels. By default it is found.

    Returns:
        Kernels (B, 1, h, w) to convolve with. Each sums to 1 and has its centroid at index size // 2.
    """
    _check(y, size)
    # Values well above 1 show that the image was never clipped there.
    kernels = [find_blur(image[None], size, ceiling=None if (image > 1.1).any() else 1.0).kernel for image in y]
    side = max(len(kernel) for kernel in kernels)
    return torch.stack([_framed(kernel, side) for kernel in kernels])[:, None].to(y)
