"""The blend weight of an estimate x beside p, where x can be made again from other measurements.

The squared error of (1 − t)p + tx is least at t = ⟨truth − p, x − p⟩/‖x − p‖², so a blend can beat p where x does not.
As in `stabilizer/risk.py`, our network's q stands in for the truth. A second run adds what y shows beyond q: SURE or
cross-validation tells how much of y's noise has gone into x.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from costa.linalg import dot
from costa.measurement.measurement import Measurement
from costa.operators.data_term import NOISE_FLOOR, PROBE_SEED, DataTerm, OperatorData, column
from costa.stabilizer.risk import blend_weight

HELD_OUT = 0.1
# The noise that is added to see how x follows it, in units of y's own.
PROBE, SMALL_PROBE = 0.5, 0.2
# Components down to 1/ρ of ‖A‖² count in full. Neighbours err alike, so their evidence is pooled in cells.
RHO, CELL = 30.0, 8
# What is believed of q's weight before any evidence, and the spread of that belief.
EXPECTED, DOUBT = 0.5, 0.3
# With no evidence, this margin halves the expected weight.
MARGIN = 0.375
# y sees about this much less of a true error than of q − p, which was made from y.
HIDDEN = 2.0
# Where y determines this much of the image, little has to be made up.
DETERMINED = 0.9
# In a few cells, noise has this much more than its variance by chance.
CHANCE = 1.1


class Estimates(NamedTuple):
    p: Tensor
    q: Tensor  # our network's
    x: Tensor  # what is scored; it may be q itself


class Evidence(NamedTuple):
    """Inner products in what y sees of the images, each as (B, samples) that sum to it."""

    estimates: Estimates
    along: Callable[[Tensor], Tensor]  # origin ↦ ⟨truth − origin, x − p⟩
    energy: Callable[[Tensor], Tensor]  # change ↦ ⟨change, change⟩


Estimator = Callable[[DataTerm], Estimates]


def is_determined(data: DataTerm) -> Tensor:
    return data.coverage[:, 1] >= DETERMINED


def _by_sample(a: Tensor, b: Tensor) -> Tensor:
    """Products, summed over the channels, which err together."""
    product = (a.conj() * b).real
    return (product.sum(1) if product.ndim > 3 else product).flatten(1)


def _by_cell(product: Tensor) -> Tensor:
    cell = [min(CELL, length) for length in product.shape[-2:]]
    return avg_pool2d(product.sum(1), cell, ceil_mode=True, divisor_override=1).flatten(1)


def _with_same_settings(trial: DataTerm, data: DataTerm) -> DataTerm:
    trial.lipschitz, trial.coverage = data.lipschitz, data.coverage
    return trial.rough()


def _held_out_samples(data: DataTerm, estimator: Estimator) -> Evidence:
    """The noise of what is held out is independent of every estimate, so it favours none."""
    shape = (1, 1, *data.y.shape[2:]) if data.y.ndim > 3 else (1, *data.y.shape[1:])
    held = torch.rand(shape, generator=torch.Generator().manual_seed(PROBE_SEED)).to(data.y.device) < HELD_OUT
    trial = estimator(_with_same_settings(OperatorData(data, data.y, ~held.expand(data.y.shape)), data))
    step = held * data.forward(trial.x - trial.p)
    return Evidence(
        trial,
        lambda origin: _by_sample(data.y - data.forward(origin), step),
        lambda change: _by_sample(*[held * data.forward(change)] * 2),
    )


def _relative_variance(m: Measurement, signal: Tensor) -> Tensor:
    return m.noise.relative_variance(signal) if m.noise and m.noise.grows else torch.ones_like(signal.real)


def _noisier(m: Measurement, data: DataTerm, amount: float) -> tuple[DataTerm, Tensor]:
    """The data term with more noise, in units of its own; and that noise."""
    probe = torch.randn(m.y.shape[1:], dtype=m.y.dtype, generator=torch.Generator().manual_seed(PROBE_SEED))
    spread = column(m.level.clamp(min=NOISE_FLOOR), m.y) * _relative_variance(m, m.y).sqrt()
    probe = amount * spread * probe.to(m.y.device)
    return _with_same_settings(m.operator.data_term(m.y + probe, m.measured, None if m.data else m.level), data), probe


def _steins_estimate(m: Measurement, data: DataTerm, estimates: Estimates, estimator: Estimator) -> Evidence:
    """SURE (Ramani, Blu and Unser 2008), on a regularized solution, so that weak components count too."""
    level, rho, (noisy, _) = m.level.clamp(min=NOISE_FLOOR), RHO / data.lipschitz, _noisier(m, data, PROBE)
    p, step, trial = estimates.p, estimates.x - estimates.p, estimator(noisy)
    followed = (noisy.proximal(rho)(p) - data.proximal(rho)(p)) * (trial.x - trial.p - step)
    followed *= column(m.level / (PROBE * level), p) ** 2
    return Evidence(
        estimates,
        lambda origin: _by_cell((data.proximal(rho)(origin) - origin) * step - followed),
        lambda change: _by_cell(change * (change - data.resolvent(rho)(change))),
    )


def _ratio(along: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
    """(B,): Σalong/Σenergies, and its variance."""
    energy = energies.sum(1, keepdim=True)
    ratio = along.sum(1, keepdim=True) / energy
    # Each sample is scored as if it were left out, or a few large ones would fit themselves and seem certain.
    return ratio.flatten(), ((along - ratio * energies) / (energy - energies)).square().sum(1)


def best_weight(along: Tensor, energies: Tensor) -> Tensor:
    """(B,): the t in [0, 1] that minimizes Σ(t²·energies − 2t·along), as far as these samples can tell."""
    weight, variance = _ratio(along, energies)
    doubt = (variance / (variance + DOUBT**2)).nan_to_num(1)
    weight = torch.lerp(weight.nan_to_num(0), torch.full_like(weight, EXPECTED), doubt)
    # A mix is worse than p only beyond twice the best weight, so that is where the margin is needed.
    return weight.minimum(2 * (weight - MARGIN * doubt.sqrt())).clamp(0, 1)


def _weight_beyond_q(evidence: Evidence) -> Tensor:
    """(B,): ⟨truth − q, x − p⟩/‖x − p‖², as far as it is beyond doubt. It is what x knows and q does not."""
    p, q, x = evidence.estimates
    weight, variance = _ratio(evidence.along(q), energy := evidence.energy(x - p))
    certain = weight.sign() * (weight.abs() - variance.sqrt()).clamp(min=0)
    # Only what y sees has been scored, and a denoiser may do far more than is usual where y sees nothing.
    usual, seen = (each.sum(1) / dot(d, d).flatten() for each, d in ((evidence.energy(q - p), q - p), (energy, x - p)))
    return (certain * (HIDDEN * seen / usual).nan_to_num(1).clamp(max=1)).nan_to_num(0, 0, 0)


def estimated_weight(m: Measurement, data: DataTerm, estimates: Estimates, estimator: Estimator) -> Tensor:
    """(B,): the weight of x beside p. `estimator` makes the estimates again, from other measurements.

    Where A drops components, the error lies in what is filled in, which only held-out samples show. Where A weakens
    them or keeps all, it lies in the noise that is kept, which only SURE shows.
    """
    if data.is_blur or is_determined(data).all() or not data.is_projection:
        evidence = _steins_estimate(m, data, estimates, estimator)
    else:
        evidence = _held_out_samples(data, estimator)
    if estimates.x is estimates.q:
        p, q, _ = evidence.estimates
        return best_weight(evidence.along(p), evidence.energy(q - p))
    # truth − p = (q − p) + (truth − q). The first part is known even where y is blind.
    p, q, x = map(data.image, estimates)
    return (blend_weight(p, x, q) + _weight_beyond_q(evidence)).clamp(0, 1)


def _pooled(samples: Tensor) -> Tensor:
    cells = avg_pool2d(samples.mean(1, keepdim=True), CELL // 2, ceil_mode=True)
    return avg_pool2d(cells, 3, 1, 1, count_include_pad=False)


def weight_beside_y(taken: Tensor, also_taken: Tensor, probe: Tensor, variance: Tensor) -> Tensor:
    """SURE, place by place, for a denoiser that takes so much from y, and so much more once y has the probe too."""
    removed = _pooled(probe * also_taken) / _pooled(probe.square())
    weight = CHANCE * removed * _pooled(variance.expand_as(taken)) / _pooled(taken.square())
    return interpolate(weight.nan_to_num(1).clamp(0, 1), taken.shape[2:], mode="bilinear")


def denoised_weight(m: Measurement, data: DataTerm, x: Tensor, estimator: Estimator) -> Tensor:
    """With no blur, y is itself an estimate, which has the text and the patterns that a network takes for noise."""
    noisy, probe = _noisier(m, data, SMALL_PROBE)
    seen, again = 1 if m.measured is None else m.measured, noisy.image(estimator(noisy).x)
    variance = column(m.level, x).square() * _relative_variance(m, x)
    weight = weight_beside_y(seen * (m.y - x), probe - (again - x), seen * probe, seen * variance)
    return weight if m.measured is None else weight.where(m.measured, 1)
