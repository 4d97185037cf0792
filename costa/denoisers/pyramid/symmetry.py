"""Filters that come in all eight turns and flips of a square (Cohen and Welling 2016).

A network of them answers a turned picture with the turned result, and learns from each patch as if it had seen all
eight. An order is (8, n): for each move, where each of n values takes its new value from.
"""

import math

import torch
from torch import Tensor, nn

MOVES = 8


def _moved(square: Tensor) -> Tensor:
    return torch.stack([each.rot90(turns).flatten() for each in (square, square.flip(0)) for turns in range(4)])


def fixed(count: int) -> Tensor:
    """Values that no move changes."""
    return torch.arange(count).expand(MOVES, -1)


def pixels(side: int) -> Tensor:
    return _moved(torch.arange(side**2).view(side, side))


def within(outer: Tensor, inner: Tensor) -> Tensor:
    """`inner` for each of `outer`."""
    return (inner.shape[1] * outer[:, :, None] + inner[:, None]).flatten(1)


def joined(*orders: Tensor) -> Tensor:
    starts = torch.tensor([0, *(order.shape[1] for order in orders)]).cumsum(0)
    return torch.cat([order + start for order, start in zip(orders, starts, strict=False)], dim=1)


def features(count: int) -> Tensor:
    """The outputs of a `Bank`: each eight are one filter's, and a move permutes them."""
    moves = pixels(2)
    after = moves[:, moves.argsort(1)]  # [g, h]: filter g, with move h undone
    return within(fixed(count // MOVES), (after[:, :, None] == moves).all(3).int().argmax(2).T)


def directions(count: int) -> Tensor:
    """Of lines, at angles of (k + ½)·π/count from the rows."""
    steps = torch.arange(count)
    return torch.stack([(each + turns * count // 2) % count for each in (steps, steps.flip(0)) for turns in range(4)])


class Bank(nn.Module):
    """`outputs` features from side × side pixels of `inputs`. It stores an eighth of them, and has no bias."""

    copies: Tensor

    def __init__(self, inputs: Tensor, outputs: int, side: int = 3, gain: float = 1.0) -> None:
        super().__init__()
        self.side = side
        self.register_buffer("copies", within(pixels(side), inputs), persistent=False)
        fan_in = self.copies.shape[1]
        self.weight = nn.Parameter(torch.randn(outputs // MOVES, fan_in) * gain / math.sqrt(fan_in))

    def forward(self) -> Tensor:
        """(outputs, inputs, side, side)."""
        whole = self.weight.index_select(1, self.copies.flatten())
        return whole.view(MOVES * len(whole), self.side, self.side, -1).permute(0, 3, 1, 2)
