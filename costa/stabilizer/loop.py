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
from costa.stabilizer.blend import UNLIMITED, Contraction, blend, limit_of, unblended
from costa.stabilizer.pull import Pull

STEPS_BETWEEN_WAITS = 16


def may_wait(step: int, x: Tensor) -> bool:
    """Whether to read a value that would only save work. A GPU then runs dry, while on a CPU it costs nothing."""
    return x.is_cpu or step % STEPS_BETWEEN_WAITS == 0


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
    ball, everywhere = torch.as_tensor(radius).to(p.real).clamp(max=UNLIMITED), p.real.new_tensor(UNLIMITED)
    traces = torch.full((5, iterations, len(x)), math.nan, dtype=torch.float64, device=x.device)
    first_distance = norm(x - p)
    step = unblended(x, first_distance)
    for k in tqdm(range(iterations), disable=None if progress else True, leave=False):
        with trusted_levels(k > 0):  # the first call shows a σ in the wrong unit
            black_box = operator(x.clone())  # T may write to its argument
        if not isinstance(black_box, Tensor) or black_box.shape != x.shape:
            raise CostaError(f"the operator must return a tensor shaped like x, {tuple(x.shape)}")
        # A copy, because T may also reuse its output buffer.
        black_box = black_box.detach().to(x.dtype, copy=True)
        if pull is not None:
            step = pull(x, black_box)
        elif anchor is not None:
            limit = limit_of(step.distance, xi, ball if k >= start else everywhere)
            # A solver that needed the anchor will most likely need it again.
            step = blend(x, black_box, anchor, p, limit, lazy=not step.used_anchor or may_wait(k, x))
        else:
            step = unblended(black_box, norm(black_box - p))
        values = [step.reach, step.share, step.distance, norm(widened(step.x) - x)]
        traces[:4, k] = torch.stack(values).flatten(1)
        x = step.x
        image = x if reference is None and watch is None else to_image(x)
        if reference is not None:
            traces[4, k] = psnr(as_channels(image), as_channels(reference))
        if (watch is not None and watch(image)) or (pull is not None and pull.finished):
            traces = traces[:, : k + 1]
            break
    reach, share, distance, step_norm, quality = traces
    failed = ~reach.isfinite()
    if (anchor is not None or pull is not None) and failed.any():
        first = int(failed.nonzero()[0, 0])
        warnings.warn(f"the operator gave NaN or Inf at iteration {first}; such steps take the anchor's", stacklevel=4)
    before = torch.cat([first_distance.view(1, -1), distance])[:-1]
    return Run(
        x,
        to_image(x),
        eta=torch.where(before > 0, reach / before, 0).masked_fill(failed, math.inf),
        theta=1 - share,
        eta_blended=torch.where(before > 0, distance / before, 0),
        distance=distance,
        step_norm=step_norm,
        psnr=None if reference is None else quality,
        non_finite=failed.sum(0),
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
