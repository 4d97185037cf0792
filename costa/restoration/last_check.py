"""Whether a result explains y, or only amplifies what is wrong with it. This needs no ground truth."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.diagnosis.level import window_starts
from costa.restoration.measurement import Measurement

WINDOW, MOST_WINDOWS, CELL = 256, 4, 6
MOST_GROWTH = 3.0


def _cell_slopes(image: Tensor) -> Tensor:
    squares = image.diff(dim=2)[..., :-1].square() + image.diff(dim=3)[..., :-1, :].square()
    return avg_pool2d(squares.mean(1, keepdim=True), CELL).flatten().sqrt()


def harm(measurement: Measurement, x: Tensor) -> float:
    """Above 1 if x, in the user's unit, has grown detail where y is calm."""
    y, scale = measurement.y, x.shape[2] // measurement.y.shape[2]
    before, after = [], []
    for top, left in product(*(window_starts(length, WINDOW, MOST_WINDOWS) for length in y.shape[2:])):
        before.append(_cell_slopes(y[..., top : top + WINDOW, left : left + WINDOW]))
        part = x[..., scale * top : scale * (top + WINDOW), scale * left : scale * (left + WINDOW)]
        after.append(_cell_slopes(measurement.unit.inward(avg_pool2d(part, scale))))
    calm = [torch.cat(slopes).quantile(0.25).item() for slopes in (before, after)]
    return calm[1] / (MOST_GROWTH * calm[0] + 0.005)
