"""Parameter groups and their schedule."""

import math
from dataclasses import dataclass

import torch
from torch import nn

from costa.checks import check_positive
from costa.denoisers.compact.network import CompactDenoiser
from costa.denoisers.storage import OwnDenoiser
from costa.training.muon import Muon

FINAL_FRACTION = 5e-3
# A parameter's group follows from the denoiser's attribute that holds it.
GROUPS = {"tau_logit": "tau", "settings": "guide", "local_scale": "guide", "plan": "guide"}


@dataclass(frozen=True)
class LearningRates:
    """Initial rates. The first four are the paper's.

    Args:
        filters: W̃ and q.
        activation: ψ.
        noise_scaling: ν.
        tau: τ.
        guide: The parts that choose σ, ρ and local thresholds.
        network: The compact denoiser.
    """

    filters: float = 5e-3
    activation: float = 5e-4
    noise_scaling: float = 5e-3
    tau: float = 5e-2
    guide: float = 2e-3
    network: float = 1.5e-3

    def __post_init__(self) -> None:
        check_positive(**{f"the learning rate of {name}": rate for name, rate in vars(self).items()})


def group_of(parameter_name: str) -> str:
    owner = parameter_name.partition(".")[0]
    return GROUPS.get(owner, owner if hasattr(LearningRates, owner) else "network")


def make_optimizer(denoiser: OwnDenoiser, rates: LearningRates) -> torch.optim.Optimizer:
    members: dict[str, list[nn.Parameter]] = {}
    for name, parameter in denoiser.named_parameters():
        if parameter.requires_grad:
            members.setdefault(group_of(name), []).append(parameter)
    groups = [{"name": name, "params": members[name], "lr": getattr(rates, name)} for name in members]
    if isinstance(denoiser, CompactDenoiser):
        return Muon(groups, weight_decay=0.02)
    return torch.optim.Adam(groups)


def cosine(step: int, steps: float, warmup: int) -> float:
    """The factor on every initial rate."""
    decay = (1 + math.cos(math.pi * min(step / steps, 1))) / 2
    return (FINAL_FRACTION + (1 - FINAL_FRACTION) * decay) * min(1, (step + 1) / (warmup + 1))


def constant(step: int, steps: float, warmup: int, decay_steps: int) -> float:
    """The factor for a run that can be extended: until the decay begins, it does not depend on `steps`."""
    return max(0, min(1, (steps - step) / (decay_steps + 1))) * min(1, (step + 1) / (warmup + 1))
