"""How the pyramid adapts to a problem: its schedule, and a factor on each hidden channel."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from costa.denoisers.hints import ANGLES, FACTS, RINGS
from costa.denoisers.pyramid.symmetry import MOVES, Bank, directions, features, fixed, joined, within

HIDDEN = 96


def _described(more: int) -> Tensor:
    return joined(fixed(FACTS), within(fixed(len(RINGS)), directions(ANGLES)), fixed(more))


class _TwoLayers(nn.Module):
    def __init__(self, inputs: Tensor, outputs: int) -> None:
        super().__init__()
        self.hidden, self.output = Bank(inputs, HIDDEN, 1), Bank(features(HIDDEN), outputs, 1, gain=0)

    def forward(self, inputs: Tensor) -> Tensor:
        with torch.autocast(inputs.device.type, enabled=False):
            hidden = silu(linear(inputs.to(self.hidden.weight.dtype), self.hidden().flatten(1)))
            return linear(hidden, self.output().flatten(1))


class Plan(nn.Module):
    """(B, steps, 4): corrections to log σ and log ρ, the step's length, and a pull to the start."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.layers, self.steps = _TwoLayers(_described(0), 4 * steps * MOVES), steps

    def forward(self, problem: Tensor) -> Tensor:
        return 3 * (self.layers(problem).view(len(problem), self.steps, 4, MOVES).mean(3) / 3).tanh()


class Gains(nn.Module):
    """A factor between 0 and 2 for each channel of each of `widths`."""

    def __init__(self, widths: list[int], steps: int) -> None:
        super().__init__()
        self.layers, self.widths, self.steps = _TwoLayers(_described(steps + 1), sum(widths)), widths, steps

    def forward(self, problem: Tensor, step: int) -> tuple[Tensor, ...]:
        """A step after the last stands for plain denoising."""
        which = 3 * (torch.arange(self.steps + 1, device=problem.device) == step).expand(len(problem), -1)
        gains = 2 * self.layers(torch.cat([problem, which], dim=1)).clamp(-8, 8).sigmoid()
        return gains[..., None, None].split(self.widths, dim=1)
