"""What the fully sampled middle of k-space tells: the coils' maps, by ESPIRiT (Uecker et al. 2014)."""

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.operators.mri.coils import to_image

# In samples: the widest region that is used for maps, and the side of the patches that are related in it.
WIDEST, PATCH = 24, 6
# Shares of the largest singular value. Those over the first are the object's. Those between the two, if they stand out
# of the noise, may be a faint object's: they count half, which turns the maps towards it where nothing else is.
STRONG, FAINT = 0.02, 0.001
# The second set of maps begins at the first of these eigenvalues, and is left out unless it passes the second.
SECOND_SET, FOLDED = 0.8, 0.95
POWER_STEPS = 12


def calibration_reach(mask: Tensor, most: int) -> tuple[int, int]:
    """How many samples on each side of the centre are all measured, along each axis. −1 if not even the centre is."""
    mask, centre = mask.cpu(), [length // 2 for length in mask.shape]

    def is_full(reach: list[int]) -> bool:
        box = tuple(slice(c - r, c + r + 1) for c, r in zip(centre, reach, strict=True))
        return all(r <= min(most, (n - 1) // 2) for r, n in zip(reach, mask.shape, strict=True)) and mask[box].all()  # type: ignore[return-value]

    if not is_full(reach := [0, 0]):
        return -1, -1
    while True:
        before = reach
        for wider in ([1, 0], [0, 1]):
            tried = [r + more for r, more in zip(reach, wider, strict=True)]
            reach = tried if is_full(tried) else reach
        if reach is before:
            return reach[0], reach[1]


def calibration_window(mask: Tensor, most: int) -> Tensor:
    """(H, W): a Hann window over that region. It is symmetric, so it adds no phase of its own."""
    rows, columns = (
        ((torch.arange(length, device=mask.device) - length // 2) / (max(reach, 0) + 1)).clamp(-1, 1)
        for length, reach in zip(mask.shape, calibration_reach(mask, most), strict=True)
    )
    return (1 + (torch.pi * rows).cos())[:, None] * (1 + (torch.pi * columns).cos()) / 4


def _projections(region: Tensor, size: int, shape: torch.Size) -> Tensor:
    """(H, W, coils, coils): at each pixel, the mean projection onto the span of the region's patches."""
    coils, patches = len(region), region.unfold(1, size, 1).unfold(2, size, 1).permute(1, 2, 0, 3, 4)
    patches = patches.flatten(2).flatten(0, 1)
    _, values, basis = torch.linalg.svd(patches * (patches != 0).all(1, keepdim=True), full_matrices=False)
    noise = (3 * values[2 * len(values) // 3]).clamp(min=FAINT * values[0])
    shares = torch.where(values > STRONG * values[0], 1, 0.5 * (values > noise))
    projection = (basis.T * shares @ basis.conj()).view(coils, size, size, coils, size, size)
    # The mean over all patches that hold a sample is a convolution in k-space, and so a product in the image.
    taps = region.new_zeros(coils, coils, 2 * size - 1, 2 * size - 1)
    for row in range(size):
        for column in range(size):
            place = (..., slice(size - 1 - row, 2 * size - 1 - row), slice(size - 1 - column, 2 * size - 1 - column))
            taps[place] += projection[..., row, column].permute(0, 3, 1, 2)
    shifts = torch.arange(1 - size, size, device=region.device)
    down, right = (
        torch.exp(2j * torch.pi * torch.outer(torch.arange(n, device=region.device) - n // 2, shifts) / n).to(region)
        for n in shape
    )
    return torch.einsum("hi,cdij,wj->hwcd", down, taps / size**2, right)


def _leading(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """At each pixel, the leading eigenvector and its value, by the power method."""
    for _ in range(POWER_STEPS):
        vectors = (matrices @ vectors[..., None])[..., 0]
        values = torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)
        vectors = vectors / values.clamp(min=1e-30)
    return vectors, values


def estimate_maps(kspace: Tensor, mask: Tensor, sets: int = 2) -> Tensor:
    """(coils, H, W), like `kspace`; or (coils, 2H, W), with a second set for an object that folds over.

    The first set's norm is its eigenvalue: 1 on the object, and less but never 0 beside it, so nothing is cut off.
    """
    reach = calibration_reach(mask, WIDEST // 2)
    if min(reach) < PATCH // 2:
        found = "×".join(str(max(2 * each + 1, 0)) for each in reach)
        raise CostaError(
            f"the coils' maps need a fully sampled middle of k-space of at least {PATCH + 1}×{PATCH + 1} samples, "
            f"and this one has {found}: give them with --maps"
        )
    rows, columns = (slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(mask.shape, reach, strict=True))
    projections = _projections(kspace[:, rows, columns], min(PATCH, min(reach) + 1), mask.shape)
    # The coils' blurred images are near the eigenvectors, and starting from them makes the phase smooth.
    blurred = to_image(kspace * calibration_window(mask, WIDEST // 2)).permute(1, 2, 0)
    first, value = _leading(projections, blurred)
    maps = value * first
    if sets > 1:
        projections -= maps[..., None] * first[..., None, :].conj()
        second, value = _leading(projections, torch.ones_like(first))
        if (value > FOLDED).any():
            maps = torch.cat([maps, second * ((value - SECOND_SET) / (1 - SECOND_SET)).clamp(0, 1).square()])
    return maps.permute(2, 0, 1).contiguous()
