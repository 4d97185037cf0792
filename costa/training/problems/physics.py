"""Missing pixels, mosaics, compressed sensing, tomography and MRI. A batch shares its physics."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from costa.diagnosis.kspace import in_phase
from costa.linalg import unmixed
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.data_term import column
from costa.operators.mri.coils import Coils, as_channels
from costa.operators.mri.rotated import Rotated
from costa.operators.operator import Operator
from costa.restoration.solving.solver_settings import as_trained
from costa.simulation import faults
from costa.simulation.photographs import log_uniform
from costa.simulation.physics import samplers, scanners
from costa.simulation.physics.projector import Projector, views
from costa.training.problems.posed import Posed, Scenes, stacked

SAMPLERS = {each.__name__: each for each in (samplers.holes, samplers.mosaic, samplers.projections)}
SAMPLERS["single_pixel"] = samplers.single_pixel
# The range of the noise, relative to ‖A‖.
NOISE = {"tomography": (0.0005, 0.03), "mri": (0.001, 0.04)}
OTHER_NOISE, COMMON_NOISE = (0.001, 0.08), (0.005, 0.03)
# How far the noise level that is told lies from the true one, as the standard deviation of its logarithm.
SCATTER = 0.12


def _scanner(scenes: Scenes, shared: np.random.Generator) -> tuple[Tensor, dict[str, Any]]:
    side, coils = scenes[0][0].shape[3], int(shared.choice((1, 2, 4, 6), p=(0.4, 0.15, 0.3, 0.15)))
    images = torch.cat([scanners.ringing(scanners.with_phase(x, rng), rng) for x, rng in scenes])
    settings = {"mask": scanners.sampling(side, shared)}
    if coils > 1:
        settings["maps"] = scanners.coil_maps(side, coils, shared)
        if shared.random() < 0.5:  # maps that were estimated end near the object
            near = faults.smoothed(images.abs(), 4)
            inside = near >= 0.06 * near.amax((2, 3), keepdim=True)
            images, settings["maps"] = images * inside, settings["maps"] * inside
    return as_channels(images), settings


def draw(name: str, scenes: Scenes, shared: np.random.Generator) -> dict[str, Any]:
    clean, settings = torch.cat([x for x, _ in scenes]), dict[str, Any]()
    if name == "mri":
        clean, settings = _scanner(scenes, shared)
    elif name == "tomography":
        settings = {"angles": views(clean.shape[3], shared), "side": clean.shape[3]}
    else:
        settings = SAMPLERS[name](clean[:1], shared)
    noise = []
    for _, rng in scenes:
        level = log_uniform(rng, *NOISE.get(name, COMMON_NOISE if rng.random() < 0.5 else OTHER_NOISE))
        noise.append({"noise": level, "level": level * math.exp(rng.normal(0, SCATTER)), "seed": rng.integers(2**62)})
    return {"physics": name, "settings": settings, "clean": clean, "as_file": shared.random() < 0.3, **stacked(noise)}


def _operator(name: str, settings: dict[str, Any]) -> Operator:
    return {"mri": Coils, "tomography": Projector}.get(name, samplers.Sampler)(**settings)


@torch.no_grad()
def pose(drawn: dict[str, Any]) -> Posed:
    operator, clean = _operator(drawn["physics"], drawn["settings"]), drawn["clean"]
    exact = operator.data_term(unmixed(operator.forward)(clean))
    noise = torch.cat([faults.white(exact.y[:1], np.random.default_rng(seed)) for seed in drawn["seed"].tolist()])
    spread, level = (drawn[name] * exact.lipschitz.sqrt() for name in ("noise", "level"))
    sampled = drawn["settings"].get("mask", drawn["settings"].get("gains", clean.new_ones(()))) != 0
    data = operator.data_term(exact.y + sampled * column(spread, exact.y) * noise.to(clean))
    data.lipschitz, data.coverage = exact.lipschitz, exact.coverage
    m = in_phase(Measurement(data.y, operator, NoiseModel(level), data=data))
    if isinstance(m.operator, Rotated):
        return Posed(m.data_term(), m.level, m.operator.turned_back(clean) / column(m.unit.span, clean))
    # In a file, the anchor too sees missing pixels as holes in a picture.
    return Posed(as_trained(data, level) if drawn["as_file"] else data, level, clean)
