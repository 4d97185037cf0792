"""Parameter groups and their schedule."""

import math
from dataclasses import dataclass

import torch
from torch import nn

from costa.checks import check_positive
from costa.denoisers.kinds import kind_named, kind_of
from costa.denoisers.pyramid.symmetry import Bank
from costa.errors import CostaError
from costa.training.muon import Muon

FINAL_FRACTION = 5e-3
# In a network of ours, a parameter's group follows from the attribute that holds it.
GROUPS = {"plan": "guide", "guide": "guide"}
CONTRACTIVE_GROUPS = {"tau_logit": "tau", "settings": "guide", "local_scale": "guide"}


@dataclass(frozen=True)
class LearningRates:
    """Initial rates. The first four are the paper's.

    Adam moves each parameter by about its rate at every step, so a rate has to suit its parameter's unit.

    Args:
        filters: W̃ and q. W is rescaled after each step, so only the filters' shape is learned.
        activation: The knots of ψ. V1C's lie 0.02 apart, so a step of the default moves a slope by 0.025.
        noise_scaling: log ν. It has far to go, so short runs of V1C raise this; ten times it costs V3A over 3 dB.
        tau: The logit of τ, which must move by several units.
        guide: The parts that choose σ, ρ and local thresholds.
        network: Any network but the contractive one. Muon's steps are scaled to match Adam's.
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


@dataclass(frozen=True)
class Optimization:
    """How the weights move.

    Args:
        learning_rates: The initial rate of each parameter group.
        warmup: Steps over which the rates ramp up.
        decay_steps: Keep the rates constant, and lower them linearly over this many last steps; null for a cosine.
        ema: Validate, save and export a moving average of the weights with this decay, such as 0.999.
    """

    learning_rates: LearningRates = LearningRates()
    warmup: int = 0
    decay_steps: int | None = None
    ema: float | None = None

    def __post_init__(self) -> None:
        if self.ema is not None and not 0 < self.ema < 1:
            raise CostaError(f"ema must lie between 0 and 1, not {self.ema}")
        if self.warmup < 0 or (self.decay_steps or 0) < 0:
            raise CostaError("warmup and decay_steps cannot be negative")

    def rate_factor(self, step: int, steps: float) -> float:
        """The factor on every initial rate. Until a linear decay begins, it does not depend on the run's length."""
        ramp = min(1, (step + 1) / (self.warmup + 1))
        if self.decay_steps is not None:
            return max(0, min(1, (steps - step) / (self.decay_steps + 1))) * ramp
        cosine = (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        return (FINAL_FRACTION + (1 - FINAL_FRACTION) * cosine) * ramp
