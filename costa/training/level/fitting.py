"""Fits a noise-level network to examples."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from costa.diagnosis.level import LevelNetwork
from costa.training.level.examples import Example, at_level

BATCH, LEAST_VARIANCE, JITTER = 256, 0.1, 0.2
# In dB for a factor of e: keeps the noise level near the right one where it hardly matters.
PULL = 0.3
# A loss beyond this many decibels is harm, and counts this many times more than a gain that is missed.
HARM, HARM_WEIGHT = 0.2, 6.0


def cost(network: LevelNetwork, examples: Example) -> Tensor:
    """In decibels, plus what the network's doubt costs as a forecast of harm."""
    excess, doubt = network(examples.features)
    guess = examples.white + excess
    regret, loss = (at_level(guess, examples.tried, each) for each in (examples.regrets, examples.losses))
    forecast = binary_cross_entropy_with_logits(doubt, (loss > HARM).float(), reduction="none")
    return regret + HARM_WEIGHT * (loss - HARM).relu().log1p() + PULL * (guess - examples.right).abs() + forecast


class _Whitening(nn.Module):
    """The features are much alike, and what they tell lies in their differences. The jitter keeps those modest."""

    def __init__(self, standardized: Tensor) -> None:
        super().__init__()
        variances, axes = torch.linalg.eigh(standardized.T.cov())
        self.matrix = axes * (variances.clamp(min=0) + LEAST_VARIANCE).rsqrt() @ axes.T

    def forward(self, features: Tensor) -> Tensor:
        return features @ self.matrix + JITTER * torch.randn_like(features)


def fit(examples: Example, epochs: int = 40) -> LevelNetwork:
    torch.manual_seed(0)
    count, features = examples.features.shape
    network = LevelNetwork(features)
    network.mean, network.spread = examples.features.mean(0), examples.features.std(0) + 1e-3
    network.layers.insert(0, whitening := _Whitening((examples.features - network.mean) / network.spread))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.5)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=epochs * math.ceil(count / BATCH))
    for _ in range(epochs):
        for chosen in torch.randperm(count).split(BATCH):
            optimizer.zero_grad()
            cost(network, Example(*(each[chosen] for each in examples))).mean().backward()
            optimizer.step()
            schedule.step()
    del network.layers[0]
    first = network.get_parameter("layers.0.weight")
    first.data = first.data @ whitening.matrix
    return network.eval()
