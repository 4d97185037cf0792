"""Judges a black box's iterates with no ground truth, against a good stand-in q."""

import torch
from torch import Tensor

from costa.linalg import dot, norm

PATIENCE = 15
# The share of ‖q − p‖ by which a step must come nearer to count as progress.
PROGRESS = 2e-3
# q lacks what only the black box finds, so the nearest point undervalues a good black box.
BENEFIT_OF_DOUBT = 1.15


class Referee:
    """Keeps the mix of p and the iterates that is nearest to q. An image is done when it stops coming nearer."""

    def __init__(self, p: Tensor, q: Tensor, stop_early: bool) -> None:
        self.p, self.q, self.stop_early = p, q, stop_early
        self.best, self.gap = p, norm(q - p)
        self.least_progress = PROGRESS * self.gap
        self.share, self.idle = torch.zeros_like(self.gap), torch.zeros_like(self.gap)

    def _try(self, origin: Tensor, share: Tensor | float, x: Tensor, active: Tensor) -> None:
        line = x - origin
        t = (dot(self.q - origin, line) / dot(line, line)).nan_to_num(0).clamp(0, 1)
        candidate = origin + t * line
        gap = norm(self.q - candidate)
        better = active & (gap < self.gap)
        self.best, self.gap = torch.where(better, candidate, self.best), torch.where(better, gap, self.gap)
        self.share = torch.where(better, share + t * (1 - share), self.share)

    def __call__(self, x: Tensor) -> bool:
        """Consider one iterate. True once every image is done."""
        active, before = self.idle < PATIENCE, self.gap
        self._try(self.best, self.share, x, active)
        self._try(self.p, 0.0, x, active)
        if self.stop_early:
            self.idle = torch.where(before - self.gap > self.least_progress, 0, self.idle + 1)
        return bool((self.idle >= PATIENCE).all())

    def verdict(self) -> tuple[Tensor, Tensor]:
        """The result, and the weight (B,) of the iterates in it. The rest is p."""
        stretch = (1 / self.share).clamp(max=BENEFIT_OF_DOUBT)
        return self.p + stretch * (self.best - self.p), (stretch * self.share).flatten()
