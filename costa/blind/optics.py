"""A microscope's stated optics, fitted to a volume by the residual.

Where a PSF predicts more out-of-focus light than there is, no positive scene explains y, and Richardson–Lucy drives all
that is near to zero. Out-of-focus light is smooth, so a small binned copy of the volume shows that.
"""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.measurement.measurement import Measurement
from costa.operators.convolution.padded import Canvas, smoothed
from costa.operators.kernels.microscope.diffraction import microscope_psf
from costa.operators.kernels.microscope.objective import Objective
from costa.solvers.photon.problem import Detector, Problem
from costa.solvers.photon.richardson_lucy import SHIFT, accelerated

# The side of a bin in λ/NA, the planes and bins of the sample, and the samples of the radius in λ/NA.
BIN, SAMPLE, FINENESS = 1.2, (40, 28, 28), 10
# In so few iterations, these leave less of the residual than a constant momentum does.
MOMENTA = [min(k / (k + 2), 0.8) for k in range(20)]
# A PSF fits if the RMS residual is under this, in deviations of one voxel's noise.
FITS = 0.3
# A smaller PSF always fits, so a step away from the stated one must leave less than this share of the residual.
WORTH = 0.92
MOST_STEPS = 8
# The factors on the aperture and on the axial scale, and the waves of spherical aberration, in one step.
APERTURE_STEP, STRETCH_STEP, SPHERICAL_STEP = 0.93, 1.12, 0.06


def _binned(volume: Tensor, side: int) -> Tensor:
    """Under a triangle, so that the place of a spot within its bin hardly matters."""
    height, width = (length // side for length in volume.shape[-2:])
    return interpolate(volume[..., : side * height, : side * width], (height, width), mode="bilinear", antialias=True)


def _brightest_window(y: Tensor) -> list[slice]:
    centre = torch.unravel_index(smoothed(smoothed(y)).argmax(), y.shape[1:])
    axes = zip(centre, SAMPLE, y.shape[1:], strict=True)
    starts = [max(min(int(at) - side // 2, length - side), 0) for at, side, length in axes]
    return [slice(start, start + side) for start, side in zip(starts, SAMPLE, strict=True)]


def _neighbours(lens: Objective) -> dict[str, Objective]:
    return {
        "narrower": replace(lens, na=round(lens.aperture * APERTURE_STEP, 3)),
        "longer": replace(lens, stretch=round(lens.stretch * STRETCH_STEP, 2)),
        "shorter": replace(lens, stretch=round(lens.stretch / STRETCH_STEP, 2)),
        "overcorrected": replace(lens, spherical=round(lens.spherical + SPHERICAL_STEP, 2)),
        "undercorrected": replace(lens, spherical=round(lens.spherical - SPHERICAL_STEP, 2)),
    }


def fit_optics(m: Measurement, stated: Objective, spacing: tuple[float, ...]) -> Objective:
    """The optics nearest to the stated ones that fit an inspected volume. The spacing is in nanometres."""
    assert m.noise is not None
    side = max(round(BIN * stated.wavelength / stated.aperture / spacing[-1]), 2)
    if min(m.y.shape[-2:]) < 8 * side:
        return stated
    y = _binned((m.y[0] - m.lower_bound).float(), side)
    measured = torch.ones_like(y) if m.measured is None else _binned(m.measured.expand_as(m.y)[0].float(), side)
    window = _brightest_window(y)
    y, weight = y[:, *window], (measured[:, *window] > 0.9).to(y)
    detector = Detector(*y.new_tensor([0, m.noise.background - m.lower_bound, *m.noise.line]).view(4, 1, 1, 1, 1))
    bins, shape = (spacing[0], side * spacing[1], side * spacing[2]), tuple(y.shape[1:])

    @cache
    def misfit(lens: Objective) -> float:
        taps = torch.from_numpy(microscope_psf(lens, bins, shape, fineness=FINENESS))
        problem = Problem.of(y, weight, Canvas(taps[None], shape), detector)
        fitted = problem.forward(accelerated(problem, problem.start, problem.y + SHIFT, SHIFT, len(MOMENTA), MOMENTA))
        residual = weight * (problem.y - fitted) / problem.deviation(fitted)
        return (residual.norm() / weight.norm().clamp(min=1)).item()

    lens, ways = stated, list(_neighbours(stated))
    for _ in range(MOST_STEPS):
        if misfit(lens) <= FITS:
            break
        neighbours = _neighbours(lens)
        # A way that has once made it worse is not tried again.
        ways = [way for way in ways if misfit(neighbours[way]) < misfit(lens) / WORTH]
        best = min((neighbours[way] for way in ways), key=misfit, default=lens)
        if misfit(best) > WORTH * misfit(lens):
            break
        lens = best
    return lens
