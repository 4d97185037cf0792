"""Anderson acceleration of x ↦ s·u(x), for a factor s that may change from step to step."""

from collections import deque

import torch
from torch import Tensor

# With three steps, a solver that has many unstable modes took up to twice the calls.
MEMORY = 6
# Relative to each residual's own energy. It keeps the weights finite when the residuals are parallel.
RIDGE = 1e-4


class Anderson:
    """Keeps x and u(x), and not the residuals, so that what was learned at one s serves the next."""

    def __init__(self) -> None:
        self.points: deque[Tensor] = deque(maxlen=MEMORY)
        self.values: deque[Tensor] = deque(maxlen=MEMORY)

    def remember(self, x: Tensor, u: Tensor) -> None:
        self.points.append(x)
        self.values.append(u)

    def fixed_point(self, s: Tensor) -> Tensor:
        """For each image, the affine mix of the last steps whose mixed residual is least. NaN if a residual is 0."""
        steps = torch.stack([(s * u).flatten(1) for u in self.values], dim=1)
        residuals = steps - torch.stack([x.flatten(1) for x in self.points], dim=1)
        gram = (residuals @ residuals.mH).real
        gram = gram + RIDGE * gram.diagonal(dim1=1, dim2=2).diag_embed()
        weights = torch.linalg.solve_ex(gram, torch.ones_like(gram[..., :1])).result
        weights = weights / weights.sum(1, keepdim=True)
        return (weights * steps).sum(1).view(self.points[-1].shape)
