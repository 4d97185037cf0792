"""The one iteration loop, under vanilla, equivariant, stabilized and converging runs alike."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.checks import check_iterations, check_positive
from costa.denoisers.noise_level import trusted_levels
from costa.errors import CostaError
from costa.images.metrics import psnr
from costa.linalg import Map, norm
from costa.operators.complex_images import as_channels, widened
from costa.stabilizer.blend import Contraction, blend
from costa.stabilizer.pull import Pull


@dataclass(frozen=True)
class Run:
    """The last iterate, and traces shaped (iterations, B)."""

    x: Tensor
    image: Tensor  # x, or what the operator's `image` method makes of it, as in ADMM
    eta: Tensor  # of T
    theta: Tensor
    eta_blended: Tensor
    distance: Tensor  # ‖x − p‖ after each step
    step_norm: Tensor
    psnr: Tensor | None
    non_finite: Tensor  # (B,): steps at which T gave NaN or Inf


@torch.no_grad()
def iterate(
    operator: Map,
    x0: Tensor,
    iterations: int,
    *,
    p: Tensor,
    anchor: Contraction | None = None,
    pull: Pull | None = None,
    xi: float = 1.0,
    start: int = 0,
    radius: float | Tensor = 0.0,
    reference: Tensor | None = None,
    watch: Callable[[Tensor], bool] | None = None,
    progress: bool = False,
) -> Run:
    """Algorithm 1 with `anchor`, `converge` with `pull`, and vanilla with neither.

    x moves freely within `radius` of p. `watch` sees each image, and True stops.
    """
    check_iterations(iterations=iterations or None)
    to_image = getattr(operator, "image", lambda x: x)
    x, p = x0.detach().clone(), widened(p)
    ball, everywhere = torch.as_tensor(radius).to(p.real), p.real.new_tensor(math.inf)
    traces = torch.full((6, iterations, len(x)), math.nan, dtype=torch.float64, device=x.device)
    non_finite = torch.zeros(len(x), dtype=torch.long, device=x.device)
    warned = False
    for k in tqdm(range(iterations), disable=None if progress else True, leave=False):
        with trusted_levels(k > 0):  # the first call shows a σ in the wrong unit
            black_box = operator(x.clone())  # T may write to its argument
        if not isinstance(black_box, Tensor) or black_box.shape != x.shape:
            raise CostaError(f"the operator must return a tensor shaped like x, {tuple(x.shape)}")
        # A copy, because T may also reuse its output buffer.
        black_box = black_box.detach().to(x.dtype, copy=True)
        step = pull(x, black_box) if pull else blend(x, black_box, anchor, p, xi, ball if k >= start else everywhere)
        if step.replaced and not warned:
            warned = True
            warnings.warn(f"the operator gave NaN or Inf at iteration {k}; such steps take the anchor's", stacklevel=4)
        non_finite += step.failed.flatten()
        values = [step.eta, step.theta, step.eta_blended, step.distance, norm(widened(step.x) - x)]
        traces[:5, k] = torch.stack(values).flatten(1)
        x = step.x
        image = x if reference is None and watch is None else to_image(x)
        if reference is not None:
            traces[5, k] = psnr(as_channels(image), as_channels(reference))
        if (watch is not None and watch(image)) or (pull is not None and pull.finished):
            traces = traces[:, : k + 1]
            break
    eta, theta, eta_blended, distance, step_norm, quality = traces
    return Run(
        x,
        to_image(x),
        eta,
        theta,
        eta_blended,
        distance,
        step_norm,
        None if reference is None else quality,
        non_finite,
    )


def check_start(x0: Tensor, p: Tensor) -> None:
    if x0.shape != p.shape or not (x0.is_complex() if p.is_complex() else x0.is_floating_point()):
        raise CostaError(
            f"x0 must be like the anchor's images, {p.dtype} of shape {tuple(p.shape)}, "
            f"not {x0.dtype} of shape {tuple(x0.shape)}"
        )
    if not x0.isfinite().all():
        raise CostaError("x0 holds NaN or infinite values")


def stabilize(
    operator: Map,
    anchor: Contraction,
    x0: Tensor,
    iterations: int = 500,
    *,
    xi: float = 1.0,
    start: int = 0,
    reference: Tensor | None = None,
    progress: bool = False,
) -> Run:
    """Algorithm 1: x ← (1 − θ)T(x) + θS(x), with the least θ for which η ≤ ξ.

    With ξ ≤ 1, ‖x − p‖ never grows. That bounds the iterates; it does not make them converge, or good.

    Args:
        operator: The black box T: any callable on (B, C, H, W) tensors.
        anchor: S, usually an `Anchor`.
        x0: The first iterate. It is left untouched.
        iterations: How many steps to take.
        xi: The level ξ that η is held to. It must exceed the anchor's κ.
        start: The first iteration that is blended. Before it, only NaN and Inf are replaced.
        reference: The clean image, to record PSNR.
        progress: Show a progress bar.
    """
    check_positive(xi=xi)
    if iterations < 0 or start < 0:
        raise CostaError("iterations and start cannot be negative")
    if xi <= (kappa := getattr(anchor, "kappa", 0.0)):
        raise CostaError(f"xi must exceed the anchor's kappa of {kappa:.4f}, not be {xi:g}")
    p = anchor.fixed_point()
    check_start(x0, p)
    return iterate(
        operator,
        x0,
        iterations,
        p=p,
        anchor=anchor,
        xi=xi,
        start=start,
        reference=reference,
        progress=progress,
    )
