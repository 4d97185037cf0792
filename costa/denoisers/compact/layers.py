"""The parts of the compact denoiser. Every parameter is a matrix, and none a bias, as the Muon optimizer asks."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from costa.denoisers.fast.convolution import conv3x3

# The noise level, four numbers for the spectrum of AᵀA, grey and a constant; with memory also model error and photons.
PLAIN_FEATURES, PROBLEM_FEATURES = 7, 9
HIDDEN = 32


class Conv(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        fan_in = size * size * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / math.sqrt(fan_in))

    @property
    def taps(self) -> Tensor:
        return self.weight.view(len(self.weight), self.size, self.size, -1).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return conv3x3(x, self.taps) if self.size == 3 else conv2d(x, self.taps, stride=self.stride)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Conv(width, width), Conv(width, width, gain=0.05)

    def forward(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        # With no biases, plain ReLUs at quarter resolution all die early in training.
        return conv3x3(conv3x3(x, self.first.taps, slope=0.1, gain=gain), self.second.taps, residual=x)


def _two_layers(inputs: Tensor, hidden: Tensor, output: Tensor) -> Tensor:
    with torch.autocast(inputs.device.type, enabled=False):
        return (inputs.to(hidden.dtype) / 2 @ hidden.T).tanh() @ output.T


class Plan(nn.Module):
    """(B, steps, 2): corrections to log σ and log ρ. With memory, also the step's length and a pull to the start."""

    def __init__(self, steps: int, memory: bool) -> None:
        super().__init__()
        self.hidden = nn.Parameter(torch.randn(HIDDEN, PROBLEM_FEATURES if memory else PLAIN_FEATURES) * 0.5)
        self.output = nn.Parameter(torch.zeros((4 if memory else 2) * steps, HIDDEN))
        self.steps = steps

    def forward(self, problem: Tensor) -> Tensor:
        corrections = _two_layers(problem[:, : self.hidden.shape[1]], self.hidden, self.output)
        return corrections.view(len(problem), self.steps, -1).clamp(-3, 3)


class Context(nn.Module):
    """How hints enter the network. It starts as no change."""

    def __init__(self, width: int, block_widths: list[int], steps: int) -> None:
        super().__init__()
        self.block_widths, self.steps = block_widths, steps
        self.hints = Conv(25, width, gain=0)
        self.outer, self.inner = Conv(width, width, size=1, gain=0), Conv(2 * width, 2 * width, size=1, gain=0)
        self.hidden = nn.Parameter(torch.randn(HIDDEN, PROBLEM_FEATURES + steps) * 0.5)
        self.output = nn.Parameter(torch.zeros(sum(block_widths), HIDDEN))

    def gains(self, problem: Tensor, step: int) -> tuple[Tensor, ...]:
        """A factor for each hidden channel of each block."""
        which = 3 * (torch.arange(self.steps, device=problem.device) == step).expand(len(problem), -1)
        gains = 1 + _two_layers(torch.cat([problem, which], dim=1), self.hidden, self.output).tanh()
        return gains[..., None, None].split(self.block_widths, dim=1)
