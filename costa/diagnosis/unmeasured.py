"""The pixels of a picture that do not count as measured: they are left out, and filled in from the others."""

from dataclasses import replace

import torch
from torch import Tensor

from costa.diagnosis.blank import find_blank
from costa.diagnosis.limits import can_ring, find_clipped, grown
from costa.diagnosis.lines import find_columns, find_tracks
from costa.diagnosis.photon_limited import is_for_display
from costa.diagnosis.spikes import find_spikes, without_spots
from costa.diagnosis.stripes import find_stripes
from costa.measurement.measurement import Cause, Measurement
from costa.measurement.white_noise import image_noise
from costa.operators.filling import filled

# Of the usual variance.
WORTHLESS = 1e4


def _without(m: Measurement, cause: Cause, pixels: Tensor | None) -> Measurement:
    """`pixels` is broadcast to y. Nothing is left out if nothing would be left."""
    before = torch.ones_like(m.y, dtype=torch.bool) if m.measured is None else m.measured
    if pixels is None or not (lost := before & pixels).any() or not (rest := before & ~pixels).any():
        return m
    y = torch.cat([filled(plane, seen) for plane, seen in zip(m.y.split(1, 1), rest.split(1, 1), strict=True)], dim=1)
    count = m.left_out.get(cause, 0) + int(lost.any(1).sum())
    return replace(m, y=y, measured=rest, left_out={**m.left_out, cause: count})


def without_missing(m: Measurement) -> Measurement:
    """Those that are NaN or masked."""
    known = _without(replace(m, measured=None), Cause.NOT_A_NUMBER, ~m.y.isfinite())
    return known if m.measured is None else _without(known, Cause.MASKED, ~m.measured)


def _quantum(y: Tensor) -> float:
    """The step between counts. One photon on a black background is no hot pixel."""
    steps = y.flatten()[:: 1 + y.numel() // 200_000].unique().diff()
    return steps.min().item() if len(steps) > 1 else 0.0


def without_blank(m: Measurement, kernel: Tensor, scale: int) -> Measurement:
    """Where the blur cannot ring, such an area does no harm."""
    if m.y.ndim == 4 and not can_ring(kernel, scale):
        return m
    y = m.y if m.measured is None else m.y.where(m.measured, torch.nan)
    if m.variance is not None:  # what is stated to be worthless is filled in
        y = y.masked_fill(m.variance > WORTHLESS * m.variance.nanmedian(), torch.nan)
    shape, volume = (1, 1, *m.y.shape[2:]), y[0] if y.ndim == 5 else y[0, :, None]
    for area, unmeasured in find_blank(volume, kernel, m.y.max().item(), _quantum(m.y), is_for_display(m)):
        if (rest := _without(m, Cause.BLANK, unmeasured.view(shape))) is not m:
            m = replace(rest, blank=area.view(shape) if m.blank is None else area.view(shape) | m.blank)
    return m


def without_stripes(m: Measurement, kernel: Tensor, scale: int) -> Measurement:
    """What is clipped stays so."""
    planes = (m.y if m.measured is None else m.y.where(m.measured, torch.nan))[0]
    planes = planes.flatten(0, -3).float()
    if not (terms := find_stripes(planes, None if scale > 1 or is_for_display(m) else kernel.float())):
        return m
    stripes = [term.expand(len(planes), -1, -1).reshape(*m.y.shape[:-2], *term.shape[1:]).to(m.y) for term in terms]
    y = m.y - sum(stripes)
    y = y if m.ceiling is None else m.y.where(m.y >= m.ceiling, y)
    return replace(m, y=y, stripes=tuple(float(m.unit.span) * term for term in stripes))


def without_hot_voxels(m: Measurement, kernel: Tensor, scale: int) -> Measurement:
    """Of a volume. Each plane is a camera's frame, and nothing in it is sharper than the kernel's focal plane."""
    planes, middle = m.y[0].flatten(0, 1), m.y.shape[2] // 2
    white = image_noise(m.y[:, :, middle], None).item()
    least = max(white, _quantum(m.y), 1e-3 * (m.y.max() - m.y.min()).item())
    spikes = find_spikes(planes, kernel[kernel.amax((1, 2)).argmax()], scale, least)
    volumes = zip(spikes.view_as(m.y[0]), m.y[0], strict=True)
    spikes = torch.cat([without_spots(found, volume, kernel) for found, volume in volumes])
    if m.measured is not None:  # any pixel stands out from a filling
        spikes &= ~grown(~m.measured.expand_as(m.y)[0].flatten(0, 1), 1)
    return _without(m, Cause.HOT_OR_DEAD, spikes.view_as(m.y))


def without_defects(m: Measurement, kernel: Tensor, scale: int) -> Measurement:
    """Those that no scene can have made through this blur: a sensor's faults, and clipped lights."""

    def seen() -> Tensor:
        return torch.ones_like(m.y[0], dtype=torch.bool) if m.measured is None else m.measured[0]

    white = image_noise(m.y, m.measured).item()
    quantum, span = _quantum(m.y), (m.y.max() - m.y.min()).item()
    faintest = max(white, quantum, 1e-6)
    if m.y.shape[1] == 1:  # colour was developed from a mosaic, which smears such lines
        # In a picture of eight bits a thin line is a wire or a rule, unless it has no noise at all.
        raw, usable = span > 256 * quantum, ~grown(~seen(), 1)[0]
        m = _without(m, Cause.BAD_COLUMN, find_columns(m.y[0, 0], usable, kernel, scale, faintest if raw else span))
        m = _without(m, Cause.TRACK, find_tracks(m.y[0, 0], seen()[0], kernel, scale, faintest) if raw else None)
    least = max(faintest, 1e-3 * (m.y.max() - m.y.min()).item())
    beside_holes = grown(~seen(), 1)  # any pixel stands out from a filling
    for _ in range(2):  # one of a cluster hides the next
        m, before = _without(m, Cause.HOT_OR_DEAD, find_spikes(m.y[0], kernel, scale, least) & ~beside_holes), m
        if m is before:
            break
    if (clipped := find_clipped(m.y[0], seen(), kernel, scale, white, m.ceiling)) is not None:
        # Compression smears a light's rim. Elsewhere, that rim tells the most of its flux.
        top, m = m.y.max().item(), _without(m, Cause.CLIPPED, grown(clipped, int(is_for_display(m))))
        m = replace(m, clipped=clipped[None], ceiling=top) if Cause.CLIPPED in m.left_out else m
    return replace(m, white=white)
