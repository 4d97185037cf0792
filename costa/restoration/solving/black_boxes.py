"""A denoiser other than our network, run from p in one block."""

import torch
from torch import Tensor

from costa.linalg import Map, norm
from costa.operators.data_term import DataTerm
from costa.operators.slices import Slices
from costa.solvers.operators import Denoise
from costa.solvers.schedule import Schedule
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.convergence import MAX_ITERATIONS, settle
from costa.stabilizer.loop import Run, iterate
from costa.stabilizer.risk import RiskEstimate

# No result is farther from p than this, in RMS per sample.
RADIUS = 0.15
# Of the RMS step, where white is 1: a fortieth of an 8-bit level.
TOLERANCE = 1e-4


def within(x: Tensor, p: Tensor, bound: Tensor) -> Tensor:
    return p + (x - p) * (bound / norm(x - p)).nan_to_num(0).clamp(max=1)


def settled(operator: Map, p: Tensor, iterations: int | None, risk: RiskEstimate, white: Tensor | float = 1.0) -> Run:
    """`converge` from p. A number of iterations is run in full: no step is under a negative tolerance."""
    tolerance = TOLERANCE if iterations is None else -1.0
    calls = iterations or MAX_ITERATIONS
    return settle(operator, p, tolerance=tolerance, max_iterations=calls, white=white, risk_ratio=risk.ratio)


def on_the_image(denoiser: Denoise, data: DataTerm, q: Tensor) -> Denoise:
    """The denoiser sees images of the result's size. On a canvas, the scene beyond them is q's."""
    if not data.window:
        return denoiser
    slices = Slices(q)
    places = data.image(torch.arange(q.numel(), device=q.device).view(q.shape)).flatten()

    def denoise(x: Tensor, sigma: float | Tensor) -> Tensor:
        image = slices.split(data.image(slices.join(x)))
        if q.ndim == 5:  # the slices of a volume share their σ
            each = torch.as_tensor(sigma, device=q.device).expand(len(x))[:: q.shape[2]]
            sigma = each.repeat_interleave(len(image) // len(q))
        denoised = denoiser(image, sigma).to(q.dtype)
        if q.ndim == 5:
            denoised = denoised.unflatten(0, (len(q), -1)).transpose(1, 2)
        return slices.split(q.flatten().index_copy(0, places, denoised.flatten()).view(q.shape))

    return denoise


def run_black_box(operator: Map, anchor: Anchor, p: Tensor, bound: Tensor, iterations: int | None) -> Run:
    """A schedule has an end, and its early steps stray far on purpose. Any other solver is made to converge."""
    slices = Slices(p)
    step = slices.on_volumes(operator)
    if isinstance(operator, Schedule):
        return iterate(step, p, operator.steps, p=p, anchor=anchor, radius=bound)
    if step is not operator and hasattr(operator, "image"):
        step.image = slices.on_volumes(operator.image)  # type: ignore[attr-defined]
    return settled(step, p, iterations, anchor.risk_estimate(p))
