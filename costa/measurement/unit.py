"""The unit of the images, which our denoisers need to be 1."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.denoisers.noise_level import per_image
from costa.errors import CostaError
from costa.linalg import conjugate_gradient, dot
from costa.operators.data_term import DataTerm

# Most images are stored in one of these, which is taken if the peak lies between DIM and BRIGHT times it.
COMMON, DIM, BRIGHT = (1.0, 255.0), 0.2, 1.5
# These and the powers of ten must fit more closely. Where none does, the peak itself is the unit.
BIT_DEPTHS, CLOSE = (4095.0, 65535.0), (0.45, 1.3)
LEAST_SQUARES_STEPS = 4
SMOOTHING = 5

Levels = float | Tensor | Sequence[float]


def _peaks(data: DataTerm) -> tuple[Tensor, Tensor]:
    """(B,) twice: the peak of a rough solution, which noise raises, and of its local means, which miss stars."""
    rough = conjugate_gradient(data.normal, data.backprojection, LEAST_SQUARES_STEPS, tolerance=0.02)
    planes = rough.flatten(1, -3)
    means = avg_pool2d(planes, [min(SMOOTHING, length) for length in planes.shape[2:]], stride=1)
    # Random projections keep little of the image in a rough solution, but still tell its mean.
    flat = data.forward(torch.ones_like(rough))
    energy = dot(flat.conj(), flat).real.flatten()
    seen = energy > 1e-3 * data.lipschitz * rough[0].numel()
    mean = torch.where(seen, dot(flat.conj(), data.y).real.flatten().abs() / energy, 0)
    sharp, smooth = (image.flatten(1).abs().amax(1).maximum(mean) for image in (planes, means))
    return sharp, smooth


def find_unit(data: DataTerm) -> Tensor:
    """(B,): the value of white. It is exactly 1 for an image that fills a fair part of [0, 1], or is black."""
    # Sums of squares of y itself can leave the range of float32.
    size = data.y.flatten(1).abs().amax(1)
    sharp, smooth = (size * peak for peak in _peaks(data.divided(torch.where(size > 0, size, 1))))
    unit = peak = sharp.minimum(2 * smooth)
    for white in (10 ** (peak / CLOSE[1]).log10().ceil(), *BIT_DEPTHS):
        unit = torch.where((peak >= CLOSE[0] * white) & (peak <= CLOSE[1] * white), white, unit)
    for white in reversed(COMMON):
        unit = torch.where((sharp >= DIM * white) & (smooth <= BRIGHT * white), white, unit)
    return torch.where(smooth > 0, unit, 1)


def _as_levels(levels: Levels, unit: Tensor, name: str) -> Tensor:
    dtype = torch.promote_types(unit.dtype, torch.float32)
    if isinstance(levels, int | float):
        return torch.full_like(unit, levels, dtype=dtype)
    given = torch.as_tensor(levels, dtype=dtype, device=unit.device).flatten()
    if len(given) not in (1, len(unit)):
        raise CostaError(f"{name} has {len(given)} values for a batch of {len(unit)}")
    return given


def above_noise(unit: Tensor, noise: Levels, amplification: Tensor) -> Tensor:
    """An image in [0, 1] that is darker than its stated noise is not in a smaller unit."""
    return unit.maximum((2 * _as_levels(noise, unit, "noise") / amplification).nan_to_num(0).clamp(max=1))


def relative_levels(levels: Levels, unit: Tensor, name: str, amplification: Tensor | float = 1.0) -> Tensor:
    """(B,): a user's noise levels, checked and divided by the unit."""
    given, white = _as_levels(levels, unit, name), unit * amplification
    try:
        per_image(given / white, unit.view(-1, 1, 1, 1), name)
    except CostaError:
        if (white == 1).all():
            raise
        limit = f"{white.min().item():.3g}, the unit of the data"
        raise CostaError(f"{name} must lie between 0 and {limit}, not {given.max().item():g}") from None
    return given / unit
