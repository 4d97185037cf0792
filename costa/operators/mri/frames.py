"""How the frames of a series help each other: a term ½ Σ links · |x[t + 1] − x[t]|² beside ½‖Ax − y‖².

A link is the variance of the noise over that of the change, found by iteratively reweighted least squares. It is strong
where nothing moves, which shares views and averages noise. Where something does it lets go, which the total variation
in time does not: that dims what shows in only one frame.
"""

from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from costa.linalg import conjugate_gradient
from costa.operators.data_term import NOISE_FLOOR, DataTerm, column

ROUNDS, STEPS = 4, 10
# In units of ‖A‖²: the links of the first round, and the strongest.
FIRST, STRONGEST = 0.1, 3.0


def link_gradient(links: Tensor, x: Tensor) -> Tensor:
    return -pad(links * x.diff(dim=2), (0, 0, 0, 0, 1, 1)).diff(dim=2)


def _variance(change: Tensor) -> Tensor:
    """Around each pixel. A change that nine neighbours share counts as nine times as sure."""
    shared, own = (avg_pool3d(each, (1, 3, 3), 1, (0, 1, 1)) for each in (change, change.square()))
    return (9 * shared.square() + own).mean(1, keepdim=True)


def find_links(data: DataTerm, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The links, (B, 1, T − 1, H, W), and the series that they give with no network."""

    def mean(v: Tensor) -> Tensor:
        return v.mean(2, keepdim=True).expand_as(v)

    # The start is the best image that stands still, which weak links would take many steps to reach.
    x = conjugate_gradient(lambda v: mean(data.normal(v)), mean(data.backprojection), STEPS, 1e-3)
    scale = column(data.lipschitz, x)
    level = (column(noise, x) / scale.sqrt()).clamp(min=NOISE_FLOOR)
    links = FIRST * scale

    def matrix(v: Tensor) -> Tensor:
        return data.normal(v) + link_gradient(links, v)

    for _ in range(ROUNDS):
        x = x + conjugate_gradient(matrix, data.backprojection - matrix(x), STEPS)
        links = scale * (level.square() / _variance(x.diff(dim=2))).clamp(max=STRONGEST)
    return links, x
