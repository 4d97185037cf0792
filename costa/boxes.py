"""Sums and means over squares of the last two axes. On a CPU, torch's pooling takes ten times as long at stride 1."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def box_sums(x: Tensor, side: int) -> Tensor:
    """For each square that lies inside x."""
    for dim in (-2, -1):
        length = x.shape[dim] - side + 1
        total = x.narrow(dim, 0, length).clone()
        for shift in range(1, side):
            total += x.narrow(dim, shift, length)
        x = total
    return x


def box_means(x: Tensor, side: int) -> Tensor:
    """Like x: the mean of what lies inside it, of the square round each pixel. `side` is odd."""
    sums, counts = (box_sums(pad(each, [side // 2] * 4), side) for each in (x, x.new_ones(x.shape[-2:])))
    return sums.div_(counts)


def box_maxima(x: Tensor, side: int) -> Tensor:
    """Over the square of this odd side around each pixel. On a CPU, `max_pool2d` takes fifty times as long."""
    x = pad(x, (side // 2,) * 4, value=-torch.inf)
    for dim in (-1, -2):
        covered = 1
        while covered < side:
            shift = min(covered, side - covered)
            length = x.shape[dim] - shift
            x, covered = x.narrow(dim, 0, length).maximum(x.narrow(dim, shift, length)), covered + shift
    return x
