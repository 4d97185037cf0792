"""What one inspection hands to the others, so that the blocks, planes and times of a channel agree.

Everything that is shared yields to a picture which clearly contradicts it, such as an unrelated page or a bleached one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from costa.diagnosis.noise_line import Line, fit_line, sample_details
from costa.diagnosis.photon_limited import CELL, darkest_cell
from costa.measurement.measurement import Measurement, RestorerName
from costa.measurement.noise_model import NoiseModel
from costa.measurement.unit import Unit, extent_of_picture

# Variances within the first factor come from one detector. Within the second, either restores as well as the other.
SAME_DETECTOR, SAME_NOISE = 2.0, 1.35
# Likewise a factor between units, and a distance between lower bounds in deviations of the noise.
SAME_UNIT, SAME_BOUND = 1.5, 0.5
# Pieces share findings only if this share of those that were sampled is of one kind.
MAJORITY = 0.6


@dataclass(frozen=True)
class Findings:
    """All in the user's unit."""

    restorer: RestorerName
    unit: Unit
    noise: NoiseModel
    lower_bound: float
    grain: Line  # of the finest detail, which tells the detector whatever was made of it
    darkest: float
    brightest: float
    same_scene: bool = False  # whether it is for blocks of the very plane or volume that was sampled

    @property
    def photon_limited(self) -> bool:
        return self.restorer == RestorerName.PHOTON_LIMITED

    @property
    def kind(self) -> tuple[RestorerName, bool]:
        return self.restorer, self.photon_limited or self.noise.grows


def _outward(m: Measurement, value: float) -> float:
    return float(m.unit.offset) + float(m.unit.span) * value


def _inward(m: Measurement, value: float) -> float:
    return (value - float(m.unit.offset)) / float(m.unit.span)


def grain_of(m: Measurement) -> Line:
    measured = None if m.measured is None else m.measured.expand_as(m.y).flatten(0, -3)
    line, span = fit_line(sample_details(m.y.flatten(0, -3), measured), m.blur.kernel.pattern.cpu()), m.unit.span
    return Line(_outward(m, line.background), line.dark * float(span) ** 2, *(each * float(span) for each in line[2:]))


def _range_of(m: Measurement) -> tuple[float, float]:
    return _outward(m, darkest_cell(m.y)), _outward(m, extent_of_picture(m.y).smooth.item())


def findings_of(m: Measurement) -> Findings:
    """Of one that has been inspected."""
    assert m.noise is not None
    offset, span = float(m.unit.offset), float(m.unit.span)
    noise = m.noise.inward(Unit(-offset / span, 1 / span))
    return Findings(m.restorer, Unit(offset, span), noise, _outward(m, m.lower_bound), grain_of(m), *_range_of(m))


def _line(noise: NoiseModel) -> Line:
    typical = (1 - float(noise.dark)) / float(noise.slope) if noise.grows else 0.0
    return Line(noise.background, *noise.line, typical)


def _ratios(own: Line, shared: Line) -> list[float]:
    """Of the variances, at the picture's own background and typical signal. Under half a photon, they are all alike."""
    least = max(own.slope, shared.slope) ** 2 / 4 + 1e-6 * shared.variance + 1e-60

    def variance(line: Line, value: float) -> float:
        return line.dark + line.slope * max(value - line.background, 0) + least

    return [variance(own, value) / variance(shared, value) for value in (own.background, own.background + own.typical)]


def _within(factor: float, *ratios: float) -> bool:
    return all(1 / factor <= ratio <= factor for ratio in ratios)


def same_detector(own: Line, shared: Line) -> bool:
    """Each line is trusted only over the values that it has seen, so the one with the lower background is extended."""
    lower, higher = sorted((own, shared), key=lambda line: line.background)
    return _within(SAME_DETECTOR, *_ratios(own, shared)) or _within(SAME_DETECTOR, *_ratios(higher, lower))


def in_common(sampled: Sequence[Findings]) -> Findings | None:
    """The findings that stand for most of the others. None if the pieces have too little to do with each other."""

    def support(one: Findings) -> tuple[int, int]:
        alike = [other for other in sampled if other.kind == one.kind and same_detector(other.grain, one.grain)]
        return len(alike), sum(_within(SAME_NOISE, *_ratios(_line(other.noise), _line(one.noise))) for other in alike)

    levels = sorted(sampled, key=lambda each: each.noise.level.item())
    from_the_middle = [levels[n] for n in sorted(range(len(levels)), key=lambda n: abs(2 * n + 1 - len(levels)))]
    best = max(from_the_middle, key=support, default=None)
    if best is None:
        return None
    related = [each for each in sampled if same_detector(each.grain, best.grain)]
    return best if support(best)[0] >= max(MAJORITY * len(related), 2) else None


def contradicts(m: Measurement, shared: Findings) -> bool:
    """Whether a block is noisier, darker or brighter than the samples of its scene gave reason to expect."""
    (darkest, brightest), noise = _range_of(m), math.sqrt(shared.grain.dark)
    if shared.photon_limited and darkest < shared.darkest - 2 * noise / CELL:
        return True
    if not shared.photon_limited and brightest > SAME_UNIT * shared.brightest:
        return True
    return max(_ratios(grain_of(m), shared.grain)) > SAME_DETECTOR


def _in_unit(m: Measurement, unit: Unit) -> Measurement:
    return m.in_unit(Unit(_inward(m, float(unit.offset)), float(unit.span) / float(m.unit.span)))


def adopted(m: Measurement, shared: Findings) -> Measurement:
    if shared.photon_limited:  # such data are solved in units of their noise, whatever unit they are in
        return replace(
            m, restorer=shared.restorer, noise=shared.noise.inward(m.unit), lower_bound=_inward(m, shared.lower_bound)
        )
    m = _in_unit(m, shared.unit)
    return replace(m, noise=shared.noise.inward(m.unit))


def reconciled(m: Measurement, shared: Findings) -> Measurement:
    """One that has been inspected, with each shared finding in place of its own, where the two are close."""
    assert m.noise is not None
    own, noise = _line(m.noise), shared.noise.inward(m.unit)
    if _within(SAME_NOISE, *_ratios(own, _line(noise)), _ratios(_line(noise), own)[0]):
        m = replace(m, noise=noise)
    if shared.photon_limited:
        # A lower bound that is too high cuts the scene off, so there is less room above.
        raised = ((lower_bound := _inward(m, shared.lower_bound)) - m.lower_bound) / max(math.sqrt(own.dark), 1e-30)
        return replace(m, lower_bound=lower_bound) if -SAME_BOUND <= raised <= SAME_BOUND / 2 else m
    ratio, shift = float(shared.unit.span) / float(m.unit.span), _inward(m, float(shared.unit.offset))
    close = _within(SAME_UNIT, ratio) and abs(shift) < 0.1
    return _in_unit(m, shared.unit) if close else m
