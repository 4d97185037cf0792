"""The restorer for photon-limited images, end to end and on simulation alone."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, pad

from costa.boxes import box_maxima
from costa.denoisers.counted.network import RETIRED
from costa.denoisers.photon.network import PhotonNetwork
from costa.errors import CostaError
from costa.operators.convolution.padded import smoothed
from costa.simulation.counted.exposures import EACH, Exposure, expose
from costa.simulation.counted.specimens import Specimen, draw_specimen, stacked
from costa.solvers.photon.problem import Problem
from costa.solvers.photon.rounds import Estimate, thorough_iterations, unrolled
from costa.training.objectives.objective import Objective, Settings, Trials
from costa.training.patches import Batch

# For each item of a batch: one volume of about as many voxels as VOLUME patches, and PLANES patches.
VOLUME, PLANES = 10, 8
DEPTHS = (16, 24, 24, 24, 36)
# A step draws one of these. Sides are multiples of what they divide.
VOLUME_SCALES, PLANE_SCALES = (1,) * 15 + (2,), (1,) * 16 + (2, 2, 3, 4)
# The share of steps that solve thoroughly.
THOROUGH_SHARE = 0.3
# The side of a cell, and how far faint cells are made to count like bright ones.
CELL, EVENNESS = 8, 0.7
# Of the logarithms of the errors: cell by cell, in the whole scene, in detail, in local flux, I-divergence, and rings.
WEIGHTS = (0.6, 1.0, 1.0, 0.3, 0.15, 0.08)
# A ring goes under this share of the darkest truth nearby. Under this mean square of its depth, there is none.
RING, NO_RING = 0.93, 2e-5
# Planes teach more for each voxel, but volumes are what the rounds have least to spare on.
PLANES_WEIGHT = 0.5
# The guides have weights of their own, so this only keeps their gradients out of the norm that is clipped.
GUIDE_WEIGHT, GATE_WEIGHT = 0.02, 3e-4
# The share of a Gaussian within two standard errors.
COVERAGE = 0.9545


def _drawn(shape: tuple[int, ...], scale: int, rngs: list[np.random.Generator]) -> dict[str, Any]:
    depth, height, width = shape
    inside = (depth, height - height % scale, width - width % scale)
    specimens = stacked([draw_specimen(inside, rng, scale) for rng in rngs])
    return {"specimens": list(specimens), "scale": scale, "seed": int(rngs[0].integers(2**62))}


def _volume_shape(side: int, rng: np.random.Generator) -> tuple[int, ...]:
    depth = int(rng.choice(DEPTHS))
    side = CELL * max(round(side * (VOLUME / depth) ** 0.5 / CELL), 2)
    return depth, side, side


def _rngs(seeds: Iterable[int], indices: range) -> list[np.random.Generator]:
    return [np.random.default_rng([seed, index]) for seed in seeds for index in indices]


def _relevance(problem: Problem) -> Tensor:
    """What was hardly measured is a guess, and counts little."""
    return (2 * problem.blur.crop(problem.sensitivity)).clamp(0.05, 1)


def _by_cell(error: Tensor, noise: Tensor) -> Tensor:
    """The RMS of each, which is never far under the noise."""
    squares = avg_pool2d(error.square(), CELL, ceil_mode=True)
    if squares.shape[1] > 1:
        squares = (squares[:, ::2] + squares[:, 1::2]) / 2
    return (squares + (0.04 * noise).square()).sqrt().flatten(1)


def _softened(error: Tensor) -> Tensor:
    """By (1, 2, 1) along the planes and (1, 1, 1) across them, as no data can place a source to a voxel."""
    error = avg_pool2d(avg_pool2d(error, 2, 1), 2, 1, 1)
    if error.shape[1] == 1:
        return error
    error = pad(error, (0, 0, 0, 0, 1, 1))
    return (error[:, :-2] + error[:, 1:-1] + error[:, 2:]) / 3


def _rings(x: Tensor, clean: Tensor, noise: Tensor) -> Tensor:
    """How far x lies under all of the truth around it, as a share of that."""
    background = -box_maxima(-clean, 7)
    return (RING * background - noise / 2 - x).relu() / (background.relu() + noise)


def _estimate_loss(problem: Problem, x: Tensor, clean: Tensor, noise: Tensor) -> Tensor:
    """The error of a whole scene is that of its brightest source, and teaches little. So each cell also counts alone.

    The cells' weights do not know the truth, or they would favour erasing. Csiszár's I-divergence sees a dark ring on a
    nebula, which is small beside its star's error. Like the squared error, it is least at the posterior mean.
    """
    weight = (_by_cell(problem.y - smoothed(problem.y), noise) + noise.flatten(1) / 2) ** -EVENNESS
    relevance = _relevance(problem)
    error = relevance * (x - clean)
    cells, softened = _by_cell(error, noise), _softened(error)
    truth, estimate = clean.relu() + noise, x.relu() + noise
    divergence = (relevance * (truth * (truth / estimate).log() - truth + estimate)).relu()
    errors = (
        (weight * cells).sum(1),
        cells.norm(dim=1),
        (weight**2 * _by_cell(softened - smoothed(softened), noise)).sum(1),
        (weight * _by_cell(smoothed(error), noise)).sum(1),
        (divergence + 1e-3 * noise).mean(EACH),
        (relevance * _rings(x, clean, noise)).square().mean(EACH) + NO_RING,
    )
    return torch.stack([factor * each.log() for factor, each in zip(WEIGHTS, errors, strict=True)]).sum(0).mean()


def _standard_error_loss(estimate: Estimate, clean: Tensor) -> Tensor:
    """Quantile regression, in logarithms. A Gaussian likelihood would be ruled by the rare large errors."""
    assert estimate.standard_error is not None
    excess = ((estimate.x.detach() - clean).abs() / (2 * estimate.standard_error) + 1e-6).log()
    return torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()


def _saturation_loss(log_odds: Tensor, clipped: Tensor) -> Tensor:
    """Cross entropy, over the samples that are high enough to be asked about."""
    asked = log_odds.isfinite()
    entropy = binary_cross_entropy_with_logits(torch.where(asked, log_odds, 0), clipped.to(log_odds), reduction="none")
    return ((asked * entropy).sum(EACH) / (asked.sum(EACH) + 30)).mean()


def _finite(gradient: Tensor) -> Tensor:
    return gradient.nan_to_num(0, 0, 0)


class Counted(Objective):
    # A stored network of the kind "counted" names this objective, and must open.
    kinds = ("photon", "counted")
    uses_images = False

    def __init__(self, denoiser: Any, settings: Settings) -> None:
        super().__init__(denoiser, settings)
        # One scene that overflows must not end a run of hours.
        for parameter in denoiser.parameters():
            if parameter.requires_grad:
                parameter.register_hook(_finite)

    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        side, shared = batch["patches"].shape[1], np.random.default_rng(batch["shared_seed"])
        volumes = _drawn(
            _volume_shape(side, shared), int(shared.choice(VOLUME_SCALES)), _rngs(batch["seeds"], range(1))
        )
        planes = _drawn((1, side, side), int(shared.choice(PLANE_SCALES)), _rngs(batch["seeds"], range(1, PLANES + 1)))
        return {"volumes": volumes, "planes": planes, "thorough": bool(shared.random() < THOROUGH_SHARE)}

    def _solved(
        self, drawn: dict[str, Any], device: torch.device, thorough: bool = False
    ) -> tuple[Exposure, Problem, Estimate, Tensor]:
        """With the clean scene in the problem's unit."""
        if not isinstance(self.denoiser, PhotonNetwork):
            raise CostaError(RETIRED)
        specimens = Specimen(*(each.to(device) for each in drawn["specimens"]))
        exposure = expose(specimens, drawn["scale"], drawn["seed"])
        problem = Problem.of(exposure.y, exposure.weight, exposure.blur, exposure.detector)
        clean = (exposure.clean - exposure.detector.offset) / problem.unit
        iterations = thorough_iterations(self.denoiser) if thorough else sum(self.denoiser.config.iterations)
        return exposure, problem, unrolled(self.denoiser, problem, iterations), clean

    def _loss(self, drawn: dict[str, Any], thorough: bool) -> Tensor:
        exposure, problem, estimate, clean = self._solved(drawn, drawn["specimens"][0].device, thorough)
        loss = _estimate_loss(problem, estimate.x, clean, exposure.background_noise / problem.unit)
        guides = _standard_error_loss(estimate, clean)
        guides = guides + _saturation_loss(estimate.saturation, exposure.clipped)
        return loss + GUIDE_WEIGHT * guides + GATE_WEIGHT * estimate.gate_excess

    def loss(self, batch: Batch, step: int) -> Tensor:
        drawn = batch["drawn"]
        volumes, planes = (self._loss(drawn[name], drawn["thorough"]) for name in ("volumes", "planes"))
        return _finite(volumes + PLANES_WEIGHT * planes)

    def trials(self, clean: Tensor, index: int) -> Trials:
        """Each scene is scored with its brightest voxel as 1."""
        side, rngs = clean.shape[-1], _rngs([index], range(PLANES + 3))
        batches = {
            "volume": _drawn(_volume_shape(side, rngs[0]), 1, rngs[:1]),
            "enlarged": _drawn((1, side, side), 2 + index % 3, rngs[1:3]),
            "plane": _drawn((1, side, side), 1, rngs[3:]),
        }
        for name, drawn in batches.items():
            _, problem, estimate, truth = self._solved(drawn, clean.device)
            peak = truth.amax(EACH, keepdim=True).clamp(min=1)
            x = truth.lerp(estimate.x, _relevance(problem))
            for one, its_truth in zip((x / peak).split(1), (truth / peak).split(1), strict=True):
                yield name, one, its_truth
