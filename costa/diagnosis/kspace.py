"""What is special about k-space: a phase that is smooth, no white, and maps that may not fit."""

from dataclasses import replace

import torch
from torch import Tensor

from costa.linalg import norm
from costa.measurement.measurement import Measurement
from costa.measurement.unit import Unit
from costa.operators.data_term import DataTerm, column
from costa.operators.mri.calibration import calibration_window
from costa.operators.mri.coils import as_complex
from costa.operators.mri.frames import find_links
from costa.operators.mri.rotated import Rotated

# In samples from the centre: the phase is taken from no more than this much of k-space.
PHASE_REACH = 16
# Where the zero-filled image is made to peak. The result is sharper, and so peaks higher.
PEAK = 0.8
# The share of y that a result may leave unexplained, beyond the noise. Good maps leave under half of it.
MOST_MISFIT = 0.1


def _blurred(data: DataTerm, radii: Tensor | None) -> Tensor:
    """The complex image that the middle of k-space gives; of a series, one for all frames."""
    if radii is None:
        sampled = data.y != 0
        windows = [calibration_window(each.flatten(0, -3).any(0), PHASE_REACH) for each in sampled]
        window = torch.stack([each.expand_as(y) for each, y in zip(windows, data.y, strict=True)])
        if data.backprojection.ndim == 5:  # some lines come more often than others
            window = window / sampled.sum(2, keepdim=True).clamp(min=1)
    else:
        window = (1 + (torch.pi * (radii / PHASE_REACH).clamp(max=1)).cos()) / 2
    blurred = as_complex(data.adjoint(window * data.y))
    return blurred.sum(2, keepdim=True) if blurred.ndim == 5 else blurred


def in_phase(m: Measurement) -> Measurement:
    """The same problem, for an image that is nearly real and fills [0, 1], like those that our networks know.

    The phase comes from the fully sampled middle of k-space. What it misses stays in the imaginary part, which is then
    small and plain. So one half of k-space tells of the other, as in partial Fourier imaging, with no constraint.
    """
    if m.operator.domain != "kspace" or m.noise is None:
        return m
    data = m.data_term()
    if m.operator.is_series:
        links, rough = find_links(data, m.level)
    elif data.backprojection.ndim == 4:
        links, rough = None, data.backprojection / column(data.lipschitz, data.backprojection)
    else:
        return m
    blurred = _blurred(data, m.operator.radii)
    operator = Rotated(m.operator, torch.where(blurred == 0, 1, blurred.sgn()), links)
    span = as_complex(rough).abs().flatten(1).amax(1) / PEAK
    span = torch.where(span > 0, span.maximum(m.level / data.amplification), 1)
    turned = operator.data_term(data.y / column(span, data.y), m.measured)
    turned.lipschitz = data.lipschitz
    if links is None:  # With them, a frame sees what its neighbours do.
        turned.coverage = data.coverage
    noise = replace(m.noise, level=m.level / span)
    return replace(m, y=turned.y, operator=operator, noise=noise, unit=m.unit.then(Unit(0.0, span)), data=turned)


def misfit_warnings(m: Measurement, x: Tensor) -> list[str]:
    """For an x in the networks' unit. The middle of k-space is measured once by each coil, so wrong maps show there."""
    if m.operator.domain != "kspace" or m.y.numel() <= x.numel():
        return []
    data = m.data_term()
    noise = m.level.square() * (data.y != 0).flatten(1).sum(1)
    excess = (norm(data.y - data.forward(x)).flatten().square() - noise).clamp(min=0)
    share = (excess.sqrt() / norm(data.y).flatten()).nan_to_num(0).max().item()
    if share <= MOST_MISFIT:
        return []
    return [
        f"the coil maps do not fit the data, of which {share:.0%} is left unexplained, so the result may be wrong: "
        "check their order, orientation and extent, and that the object lies inside the field of view"
    ]
