"""A detector's variance as a line in the signal, from the finest detail of its planes (P, h, w)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from costa.boxes import box_sums
from costa.linalg import Map
from costa.measurement.noise_model import typical_signal
from costa.measurement.white_noise import MEDIAN_DEVIATION

MOST_SAMPLES, BAND = 400_000, 32
# Squared details beyond this many variances are the picture's, not the noise's.
OUTLIER = 9.0


class Samples(NamedTuple):
    signal: Tensor  # the local mean, above the background
    squares: Tensor  # of details so fine that a blurred scene leaves next to nothing in them
    busy: Tensor  # the local mean of the squares of coarser details
    background: float


class Line(NamedTuple):
    """The variance at a value v is dark + slope·(v − background)."""

    background: float
    dark: float
    slope: float
    typical: float  # the signal of the average photon

    @property
    def variance(self) -> float:
        return self.dark + self.slope * self.typical


def _finest(planes: Tensor) -> Tensor:
    return planes.diff(4, dim=1).diff(4, dim=2) / 70


def _box(planes: Tensor) -> Tensor:
    return box_sums(planes, 3) / 9


def _coarser(planes: Tensor) -> Tensor:
    return planes[:, 1:-1, 1:-1] - _box(planes)


def _energy(detail: Map, kernel: Tensor) -> float:
    """What a scene as rough as white noise leaves in these details, through the kernel."""
    return detail(pad(kernel.reshape(-1, *kernel.shape[-2:]).double(), (12,) * 4)).square().sum().item()


def _bands(y: Tensor) -> list[tuple[int, int]]:
    """(plane, top), spread evenly over how bright the bands are, from the brightest: a few stars must not be missed."""
    tops = range(0, y.shape[1] - 4, BAND)
    peaks = torch.stack([y[:, top : top + BAND + 4].flatten(1).amax(1) for top in tops], dim=1)
    chosen = peaks.flatten().argsort(descending=True, stable=True)[:: 1 + y.numel() // (2 * MOST_SAMPLES)]
    return [(index // len(tops), tops[index % len(tops)]) for index in chosen.tolist()]


def sample_details(y: Tensor, measured: Tensor | None = None) -> Samples:
    parts = []
    for plane, top in _bands(y):
        band = y[plane : plane + 1, top : top + BAND + 4].float().cpu()
        values = torch.stack([_box(_box(band)), _finest(band).square(), _box(_coarser(band).square())]).flatten(1)
        if measured is not None:
            holes = ~measured.expand_as(y)[plane : plane + 1, top : top + BAND + 4]
            values = values[:, max_pool2d(holes.float().cpu(), 5, 1).flatten() == 0]
        parts.append(values)
    means, squares, busy = torch.cat(parts, dim=1).double() if parts else y.new_zeros(3, 0).double()
    background = means.kthvalue(1 + len(means) // 12).values.item() if len(means) else 0.0
    return Samples((means - background).clamp(min=0), squares, busy, background)


def fit_line(samples: Samples, kernel: Tensor | None = None) -> Line:
    """The line of greatest likelihood, by reweighted least squares. The bright tail gets an equal say.

    Given the kernel, places count for less where the scene itself may show in the finest detail, as sharp stars do.
    """
    signal, squares, busy, background = samples
    if not (squares.any() and signal.any()):
        return Line(background, squares.mean().nan_to_num().item(), 0.0, 0.0)
    leak = 0.0 if kernel is None else _energy(_finest, kernel) / _energy(_coarser, kernel)
    design = torch.stack([torch.ones_like(signal), signal / signal.mean()], dim=1)
    dim = signal <= signal.median()
    line = torch.stack([squares[dim].mean(), squares.mean()])
    least = 1e-4 * (line[0] if line[0] > 0 else line[1])
    for _ in range(8):
        variance = design @ line + least
        weighted = design / (variance + 4 * leak * (busy - 3 * variance).clamp(min=0))[:, None].square()
        normal, target = weighted.T @ design, weighted.T @ squares.minimum(OUTLIER * variance)
        line = torch.linalg.lstsq(normal, target[:, None]).solution[:, 0]
        if line.min() < 0:  # then the best line has only the other term
            line = (target / normal.diagonal()) * (line == line.max())
    return Line(background, (line[0] + least).item(), (line[1] / signal.mean()).item(), typical_signal(signal).item())


def clumping(y: Tensor, line: Line, kernel: Tensor) -> float:
    """How much more variance wider details have than the finest, as in a resampled image. It is 1 for white noise."""

    def detail(planes: Tensor, cell: int) -> Tensor:
        return avg_pool2d(planes, cell).diff(2, dim=1).diff(2, dim=2) * cell / 6

    if min(y.shape[1:]) < 32 or line.dark <= 0:
        return 1.0
    y = y[:: 1 + y.numel() // (8 * MOST_SAMPLES)].float()
    powers = []
    for cell in (2, 4):
        signal = (_box(avg_pool2d(y, cell)) - line.background).clamp(min=0).flatten()
        quiet = signal <= signal.median()
        relative = detail(y, cell).flatten()[quiet].square() / (line.dark + line.slope * signal[quiet])
        powers.append(relative.median().item() / MEDIAN_DEVIATION**2)
    # The scene shows far more in the wider details, which tells how much it shows in the narrower.
    leak = _energy(lambda k: detail(k, 2), kernel) / _energy(lambda k: detail(k, 4), kernel) / 4
    return max(powers[0] - max(2 * leak, 0.1) * powers[1], 1.0)
