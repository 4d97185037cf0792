"""Parameter groups and their schedule."""

import math
from dataclasses import dataclass

import torch
from torch import nn

from costa.checks import check_positive
from costa.denoisers.kinds import kind_named, kind_of
from costa.denoisers.pyramid.symmetry import Bank
from costa.training.muon import Muon

FINAL_FRACTION = 5e-3
# In a network of ours, a parameter's group follows from the attribute that holds it.
GROUPS = {"plan": "guide", "guide": "guide"}
CONTRACTIVE_GROUPS = {"tau_logit": "tau", "settings": "guide", "local_scale": "guide"}


@dataclass(frozen=True)
class LearningRates:
    """Initial rates. The first four are the paper's.

    Args:
        filters: W̃ and q.
        activation: ψ.
        noise_scaling: ν.
        tau: τ.
        guide: The parts that choose σ, ρ and local thresholds.
        network: Any network but the contractive one.
    """

    filters: float = 5e-3
    activation: float = 5e-4
    noise_scaling: float = 5e-3
    tau: float = 5e-2
    guide: float = 2e-3
    network: float = 1.5e-3

    def __post_init__(self) -> None:
        check_positive(**{f"the learning rate of {name}": rate for name, rate in vars(self).items()})


def group_of(denoiser: nn.Module, parameter_name: str) -> str:
    owner, kind = parameter_name.partition(".")[0], kind_of(denoiser)
    if kind == "contractive":
        return CONTRACTIVE_GROUPS.get(owner, owner)
    return GROUPS.get(owner, "network") if kind else "network"


def make_optimizer(denoiser: nn.Module, rates: LearningRates) -> torch.optim.Optimizer:
    members: dict[str, list[nn.Parameter]] = {}
    for name, parameter in denoiser.named_parameters():
        if parameter.requires_grad:
            members.setdefault(group_of(denoiser, name), []).append(parameter)
    groups = [{"name": name, "params": members[name], "lr": getattr(rates, name)} for name in members]
    if not (found := kind_of(denoiser)) or (kind := kind_named(found)).optimizer == "adam":
        return torch.optim.Adam(groups)
    if kind.optimizer == "muon":
        banks = [module for module in denoiser.modules() if isinstance(module, Bank)]
        return Muon(groups, kind.weight_decay, {bank.weight: bank.copies for bank in banks})
    return torch.optim.AdamW(groups, weight_decay=kind.weight_decay)


def cosine(step: int, steps: float, warmup: int) -> float:
    """The factor on every initial rate."""
    decay = (1 + math.cos(math.pi * min(step / steps, 1))) / 2
    return (FINAL_FRACTION + (1 - FINAL_FRACTION) * decay) * min(1, (step + 1) / (warmup + 1))


def constant(step: int, steps: float, warmup: int, decay_steps: int) -> float:
    """The factor for a run that can be extended: until the decay begins, it does not depend on `steps`."""
    return max(0, min(1, (steps - step) / (decay_steps + 1))) * min(1, (step + 1) / (warmup + 1))
