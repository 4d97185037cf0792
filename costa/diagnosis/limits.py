"""Pixels at the top of the range that no scene within that range can have made: clipped lights.

White paper lies at the top too, but its edges are as blurred as the rest, so it stays measured.
"""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.operators.convolution.canvas import bridged, canvas_row
from costa.operators.convolution.circular import FourierData
from costa.operators.kernels.kernel import Kernel

BLOCK, ITERATIONS = 768, 24
# With more than this share of the light in one pixel, an edge of any sharpness is harmless.
SHARP_KERNEL = 0.4
# As shares of the range: what compression may take off a clipped pixel, and the misfit that the fit itself may leave.
NEAR, MISFIT = 0.02, 0.04
LEAST_PLATEAU = 4
# White that covers this share of a picture is its background, and no light.
PAPER = 0.4


def grown(mask: Tensor, pixels: int) -> Tensor:
    """A Boolean (C, h, w), dilated."""
    for dim in (1, 2) * pixels:
        before, mask, length = mask, mask.clone(), mask.shape[dim] - 1
        mask.narrow(dim, 1, length).logical_or_(before.narrow(dim, 0, length))
        mask.narrow(dim, 0, length).logical_or_(before.narrow(dim, 1, length))
    return mask


def _block_misfit(y: Tensor, measured: Tensor, kernel: Tensor, scale: int, top: float) -> Tensor:
    row = canvas_row(kernel[None, None], scale, y[None])
    blur = FourierData(row, scale, bridged(y[None], row.shape[2] // scale, row.shape[3] // scale))
    seen = pad(measured.to(y), (0, blur.y.shape[3] - y.shape[2], 0, blur.y.shape[2] - y.shape[1]))
    x = ahead = (blur.adjoint(blur.y) * scale**2).clamp(max=top)
    for k in range(ITERATIONS):  # FISTA
        new = (ahead + blur.adjoint(seen * (blur.y - blur.forward(ahead))) / blur.lipschitz).clamp(max=top)
        x, ahead = new, new + k / (k + 3) * (new - x)
    return (seen * (blur.y - blur.forward(x)))[0, :, : y.shape[1], : y.shape[2]]


def _misfit(y: Tensor, measured: Tensor, suspects: Tensor, kernel: Tensor, scale: int, top: float) -> Tensor:
    """y − Ax at the suspects, for the x under `top` that fits best."""
    misfit, margin = torch.zeros_like(y, dtype=torch.float16), 2 * max(Kernel.of(kernel).reach) // scale + 4
    for channel, row, left in product(range(len(y)), *(range(0, length, BLOCK) for length in y.shape[1:])):
        inside = suspects[channel, row : row + BLOCK, left : left + BLOCK]
        if not inside.any() or inside.all():
            continue
        rows, columns = (inside.any(dim).nonzero()[[0, -1], 0] + start for dim, start in ((1, row), (0, left)))
        (first, last), (west, east) = rows.tolist(), columns.tolist()
        up, back = max(first - margin, 0), max(west - margin, 0)
        place = (slice(channel, channel + 1), slice(up, last + margin + 1), slice(back, east + margin + 1))
        part = _block_misfit(y[place], measured[place], kernel, scale, top)[0, first - up :, west - back :]
        misfit[channel, first : last + 1, west : east + 1] = part[: last + 1 - first, : east + 1 - west]
    return misfit.mul_(suspects)


def can_ring(kernel: Tensor, scale: int) -> bool:
    return kernel.max().item() * scale**2 < SHARP_KERNEL


def find_clipped(
    y: Tensor, measured: Tensor, kernel: Tensor, scale: int, noise: float, ceiling: float | None
) -> Tensor | None:
    """Like y, (C, h, w): the pixels at the top of the range whose light was more than the range holds."""
    low, top = y.min().item(), y.max().item()
    # A sensor of 12 bits clips under the ceiling of its file, and shows it by a plateau.
    clips = (ceiling is not None and top >= ceiling) or (y == top).sum() >= LEAST_PLATEAU
    if not (clips and top > low and can_ring(kernel, scale)):
        return None
    suspects = (y >= top - NEAR * (top - low)) & measured
    if suspects.all(0).count_nonzero() > PAPER * y[0].numel():
        return None
    misfit = _misfit(y, measured, suspects, kernel, scale, top)
    unexplained = misfit > MISFIT * (top - low) + 2 * noise
    return grown(unexplained, 3) & suspects if unexplained.any() else None
