"""From the k-space of one slice, or of a series of frames of it, to its complex image."""

from dataclasses import replace

import torch
from torch import Tensor

from costa.diagnosis.kspace_spikes import find_spikes
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.measurement.white_noise import kspace_noise
from costa.operators.mri.calibration import PATCH, calibration_reach, estimate_maps
from costa.operators.mri.coils import Coils, as_channels, as_complex
from costa.operators.mri.noncartesian import NonCartesianCoils, Trajectory, about_the_echo, gridded_middle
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
    return torch.einsum("dc,c...->d...", matrix, coils)


def _principal(kspace: Tensor) -> Tensor:
    """Rows that mix the coils into virtual ones, the strongest first."""
    samples = kspace.flatten(1).to(torch.complex128)
    mixes = torch.linalg.eigh(samples @ samples.mH)[1].flip(1).mH
    # An eigenvector's phase is arbitrary, and must not depend on rounding.
    return (mixes * mixes.gather(1, mixes.abs().argmax(1, keepdim=True)).sgn().conj()).to(torch.complex64)


def _own_maps(kspace: Tensor, sampled: Tensor, trajectory: Trajectory | None) -> Tensor:
    """Frames share the maps of their mean. Motion leaves ghosts in that, which must not pass for a second set."""
    if trajectory is not None:
        middle = gridded_middle(kspace, trajectory)
        return estimate_maps(middle, (middle != 0).any(0), sets=2 if sampled.ndim == 2 else 1)
    if sampled.ndim == 2:
        return estimate_maps(kspace, sampled)
    mean = kspace.sum(1) / (kspace != 0).sum(1).clamp(min=1)
    if min(calibration_reach(sampled.all(0), PATCH)) == PATCH:  # each frame has a full middle
        return estimate_maps(mean, sampled.all(0))
    return estimate_maps(mean, sampled.any(0), sets=1)


def solve_sets(samples: Tensor, operator: Coils, method: Method, noise: float | None = None) -> Restoration:
    """The image of each set of maps, as the operator lays them out."""
    y = as_channels(samples[None])
    level = kspace_noise(y, operator.radii) if noise is None else y.new_tensor([noise])
    result = restore_measurement(Measurement(operator.weights * y, operator, NoiseModel(level)), method)
    x, residual = operator.refitted(result.x, y), result.residual
    if residual is not None and x is not result.x and result.noise > 0:
        residual = residual - operator.forward(x - result.x) / result.noise
    return replace(result, x=x, residual=residual)


def restore_slice(
    kspace: Tensor,
    method: Method,
    noise: float | None = None,
    maps: Tensor | None = None,
    whiten: Tensor | None = None,
    reference: Tensor | None = None,
    trajectory: Trajectory | None = None,
) -> Restoration:
    """From (coils, [frames,] H, W), or with a trajectory (coils, [frames,] shots, samples).

    With maps that are estimated, the magnitude is that of the coils' root sum of squares, and the phase is that of
    the strongest virtual coil.
    """
    sampled, notes = (kspace != 0).any(0), []
    ramp: Tensor | float = 1.0
    if trajectory is not None:
        trajectory, ramp = about_the_echo(kspace, trajectory)
    elif (spikes := find_spikes(kspace)).any():
        kspace = kspace * ~spikes
        notes.append(f"samples left out as spikes in k-space: {spikes.sum():,}")
    mix = torch.eye(len(kspace), dtype=kspace.dtype, device=kspace.device) if whiten is None else whiten.to(kspace)
    unmix = mix.inverse()
    if len(kspace) > MOST_COILS:
        kept = _principal(_mixed(mix, kspace))[:MOST_COILS]
        mix, unmix = kept @ mix, unmix @ kept.mH
    samples, mask, gain = _mixed(mix, kspace), (kspace != 0).any(0), None
    if maps is not None:
        maps = _mixed(mix, maps)
        gain = 1 / torch.linalg.vector_norm(maps, dim=0).max().clamp(min=1e-30)
        maps = gain * maps
    elif len(kspace) > 1 and reference is not None and reference.any():
        maps = estimate_maps(_mixed(mix, reference), (reference != 0).any(0))
    elif len(kspace) > 1:
        maps = _own_maps(samples, sampled, trajectory)
    if maps is not None:
        maps = maps[None, :, None] if maps.ndim < kspace.ndim else maps[None]
    operator = Coils(mask, maps) if trajectory is None else NonCartesianCoils(trajectory, mask, maps)
    result, strongest = solve_sets(samples, operator, method, noise), _principal(kspace)[:1]

    def combined(x: Tensor) -> Tensor:
        """The sets of given maps are joined as estimated maps' coils are."""
        if gain is None:
            parts = _mixed(unmix, operator.coil_images(x)[0])
            leading = _mixed(strongest, parts)
        else:
            parts = gain * as_complex(x)[0, 0].unflatten(-2, (-1, operator.grid[0])).movedim(-3, 0)
            leading = parts[:1]
        return as_channels(torch.polar(torch.linalg.vector_norm(parts, dim=0), (ramp * leading).angle())[None])

    x, p = (combined(image) if image.numel() else image for image in (result.x, result.p))
    if result.residual is not None:  # in all coils: what was mixed away is left unexplained
        in_virtual_coils = as_complex(result.residual).view(samples.shape) / operator.weights
        whitened = kspace if whiten is None else _mixed(whiten.to(kspace), kspace)
        back = unmix if whiten is None else whiten.to(kspace) @ unmix
        dropped = (whitened - _mixed(back, samples)) / result.noise if len(kspace) > MOST_COILS else 0
        residual = torch.where(mask, _mixed(back, in_virtual_coils) + dropped, 0)
        result = replace(result, residual=as_channels(residual[None]))
    return replace(result, x=x, p=p, notes=[*notes, *result.notes])
