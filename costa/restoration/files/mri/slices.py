"""From the k-space of one slice to its complex image."""

from dataclasses import replace

import torch
from torch import Tensor

from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.mri.calibration import estimate_maps
from costa.operators.mri.coils import Coils, as_channels, as_complex
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.restoration.result import Restoration

# More coils than this are mixed down to it. The rest hold little but noise, and cost as much time as the others.
MOST_COILS = 12


def whitening(noise: Tensor) -> Tensor | None:
    """The mix of the coils under which their noise, (coils, samples), is even and independent, at its mean level."""
    covariance = (noise := noise.to(torch.complex128)) @ noise.mH
    root, failed = torch.linalg.cholesky_ex(covariance / covariance.diagonal().real.mean())
    return None if failed or noise.shape[1] < 4 * len(noise) else root.inverse().to(torch.complex64)


def _mixed(matrix: Tensor, coils: Tensor) -> Tensor:
    return torch.einsum("dc,chw->dhw", matrix, coils)


def _principal(kspace: Tensor) -> Tensor:
    """Rows that mix the coils into virtual ones, the strongest first."""
    samples = kspace.flatten(1).to(torch.complex128)
    mixes = torch.linalg.eigh(samples @ samples.mH)[1].flip(1).mH
    # An eigenvector's phase is arbitrary, and must not depend on rounding.
    return (mixes * mixes.gather(1, mixes.abs().argmax(1, keepdim=True)).sgn().conj()).to(torch.complex64)


def restore_slice(
    kspace: Tensor,
    method: Method,
    noise: float | None = None,
    maps: Tensor | None = None,
    whiten: Tensor | None = None,
    reference: Tensor | None = None,
) -> tuple[Tensor, Restoration]:
    """The zero-filled image and the result, from (coils, H, W).

    With maps that are estimated, the magnitude is that of the coils' root sum of squares, and the phase is that of
    the strongest virtual coil.
    """
    mask, gain = (kspace != 0).any(0), torch.ones((), dtype=kspace.dtype, device=kspace.device)
    mix = torch.eye(len(kspace), dtype=kspace.dtype, device=kspace.device) if whiten is None else whiten.to(kspace)
    unmix = mix.inverse()
    if len(kspace) > MOST_COILS:
        kept = _principal(_mixed(mix, kspace))[:MOST_COILS]
        mix, unmix = kept @ mix, unmix @ kept.mH
    if maps is not None:
        maps = _mixed(mix, maps)
        gain = gain / torch.linalg.vector_norm(maps, dim=0).max().clamp(min=1e-30)
        maps = gain * maps
    elif len(kspace) > 1:
        calibration = kspace if reference is None or not reference.any() else reference
        maps = estimate_maps(_mixed(mix, calibration), (calibration != 0).any(0))
        own = _mixed(unmix, maps)
        gain = torch.linalg.vector_norm(own, dim=0) * _mixed(_principal(kspace)[:1], own)[0].sgn()
    operator, y = Coils(mask, None if maps is None else maps[None]), as_channels(_mixed(mix, kspace)[None])
    level = None if noise is None else NoiseModel(y.new_tensor([noise]))
    result = restore_measurement(Measurement(y, operator, level), method)
    first, x, p = (
        as_channels(gain * as_complex(image)) if image.numel() else image
        for image in (operator.adjoint(y), result.x, result.p)
    )
    return first, replace(result, x=x, p=p)
