"""One grey or RGB plane of a file, from its pixels to its restored pixels."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from costa.diagnosis.limits import can_ring
from costa.restoration.examination import Findings, examine
from costa.restoration.last_check import Verdict, check
from costa.restoration.measurement import Degradation
from costa.restoration.outcome import Outcome, TileRecord
from costa.restoration.photograph import restore_photograph
from costa.restoration.solve import solve
from costa.solvers.operators import Denoise

RETRIES, RAISE, CALMED = 2, 2.2, 0.7
MOST_UNEXPLAINED = 0.2


@dataclass(frozen=True)
class Plane:
    """What a reader knows of one image."""

    pixels: Tensor  # (1, C, h, w), on the CPU. C is 3 for RGB and 1 for anything else. NaN means not measured.
    measured: Tensor | None = None  # Boolean, broadcast to the pixels: what alpha and the user's mask leave
    ceiling: float | None = None  # where the sample type clips; None for floats


@dataclass(frozen=True)
class Solving:
    """The user's choices of how to solve."""

    device: torch.device
    noise: float | None = None
    denoiser: Denoise | None = None
    solver: str | None = None
    iterations: int | None = None
    keep_p: bool = False


def _enlarged(image: Tensor, scale: int) -> Tensor:
    return image.repeat_interleave(scale, -2).repeat_interleave(scale, -1)


def _is_flat(pixels: Tensor, measured: Tensor | None) -> bool:
    seen = pixels.isfinite() if measured is None else pixels.isfinite() & measured
    return bool(pixels.masked_fill(~seen, torch.inf).min() == pixels.masked_fill(~seen, -torch.inf).max())


def _untouched(pixels: Tensor, degradation: Degradation, solving: Solving) -> Outcome:
    x, nothing = _enlarged(pixels.nan_to_num(pixels.nanmedian().item()), degradation.scale), torch.zeros(0)
    return Outcome(x, x, [TileRecord(nothing, nothing, 0.0, 0.0, {"solver": None})], solving.noise or 0.0)


def _checked(findings: Findings, solving: Solving) -> Outcome:
    """Solves, and again at a higher level while the result rings. A level that the user gave stays."""
    solver = partial(solve, denoiser=solving.denoiser, solver=solving.solver, iterations=solving.iterations)
    measurement = findings.measurement
    # Under the white noise, a result can stop ringing and still be worse than its input.
    white = findings.white / float(measurement.unit.span)

    def attempt(level: float) -> tuple[Outcome, Verdict]:
        at_level = replace(measurement, level=measurement.level.new_tensor([level]))
        outcome = restore_photograph(at_level, solver, solving.device, solving.keep_p)
        return outcome, check(at_level, outcome.x)

    first = level = measurement.level.item()
    outcome, verdict = attempt(level)
    for _ in range(RETRIES * (solving.noise is None)):
        if verdict.ringing <= 1:
            break
        again, new = attempt(higher := min(max(RAISE * level, white), 1))
        # Rings that a higher level does not calm come from the kernel, and the level would only cost detail.
        if new.ringing > max(CALMED * verdict.ringing, 1):
            break
        level, outcome, verdict = higher, again, new
    rings, misfits = verdict.ringing > 1, verdict.misfits
    first, level = (value * float(measurement.unit.span) for value in (first, level))
    notes = (f"the result rang at a level of {first:.4f}, so it was solved again at {level:.4f}",) * (level > first)
    advice = "check the kernel" if solving.noise is None else "check the kernel, and try --noise auto"
    warnings = (f"the result amplifies noise or rings, and may be worse than the input: {advice}",) * rings
    if misfits and not rings:
        warnings = (f"the kernel explains this picture poorly, so the result may be worse than the input: {advice}",)
    return replace(outcome, noise=level if solving.noise is None else solving.noise, notes=notes, warnings=warnings)


def _described(outcome: Outcome, findings: Findings) -> Outcome:
    measurement, notes, photons = findings.measurement, [], None
    if found := {cause: count for cause, count in findings.counts.items() if cause != "masked or transparent"}:
        notes.append("pixels left out as not measured: " + ", ".join(f"{n:,} {cause}" for cause, n in found.items()))
    if counting := findings.counting:
        photons = {"ground": counting.ground, "dark": counting.dark, "slope": counting.slope}
        notes.append("the noise grows with the signal, and was treated as photon noise")
    return replace(
        outcome,
        measured=measurement.measured,
        notes=(*notes, *outcome.notes),
        unmeasured=findings.counts,
        photons=photons,
    )


def _doubts(findings: Findings, degradation: Degradation, noise: float | None) -> tuple[str, ...]:
    """Causes of harm that show before solving."""
    unexplained = sum(findings.counts.get(cause, 0) for cause in ("clipped", "hot or dead"))
    if (share := unexplained / findings.measurement.y[0, 0].numel()) > MOST_UNEXPLAINED:
        return (f"{share:.0%} of the picture is clipped or sharper than the kernel allows, and had to be guessed",)
    if noise is not None and noise < findings.white / 2.5 and can_ring(degradation.kernel, degradation.scale):
        return (f"the noise is about {findings.white:.4f}, so a level of {noise:.4f} amplifies it: try --noise auto",)
    return ()


def _channel_by_channel(plane: Plane, degradation: Degradation, solving: Solving) -> Outcome:
    masks = [None] * 3 if plane.measured is None else plane.measured.expand_as(plane.pixels).split(1, dim=1)
    parts = [
        restore_plane(replace(plane, pixels=pixels, measured=mask), degradation, solving)
        for pixels, mask in zip(plane.pixels.split(1, dim=1), masks, strict=True)
    ]
    solved = [part for part in parts if len(part.tiles[0].eta)] or parts
    return replace(
        max(solved, key=lambda part: part.noise),
        x=torch.cat([part.x for part in parts], dim=1),
        p=torch.cat([part.x if part.p is None else part.p for part in parts], dim=1) if solving.keep_p else None,
        tiles=[tile for part in solved for tile in part.tiles],
        notes=tuple(dict.fromkeys(note for part in solved for note in part.notes)),
        warnings=tuple(dict.fromkeys(warning for part in solved for warning in part.warnings)),
    )


def restore_plane(plane: Plane, degradation: Degradation, solving: Solving) -> Outcome:
    y = plane.pixels
    given = None if plane.measured is None else plane.measured.expand_as(y)
    if y.shape[1] > 1 and ((y == y[:, :1]) | y.isnan()).all():  # grey saved as RGB has the same noise thrice
        y, given = y[:, :1], None if given is None else given.all(1, keepdim=True)
    flat = [_is_flat(y[:, [c]], None if given is None else given[:, [c]]) for c in range(y.shape[1])]
    if all(flat):
        return _untouched(plane.pixels, degradation, solving)
    if any(flat):  # a merge of stains, and no photograph: its colours tell nothing of each other
        return _channel_by_channel(plane, degradation, solving)
    findings = examine(y[0], degradation, solving.noise, None if given is None else given[0], plane.ceiling)
    outcome = _described(_checked(findings, solving), findings)
    outcome = replace(outcome, warnings=outcome.warnings or _doubts(findings, degradation, solving.noise))
    if findings.border is not None:
        outcome.x.masked_fill_(_enlarged(findings.border, degradation.scale), 0)
    return replace(outcome, x=outcome.x.expand(-1, plane.pixels.shape[1], -1, -1), kernel=degradation.kernel)
