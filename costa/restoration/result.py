"""What restoring gives, and how the results of blocks, channels and images are joined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.measurement.measurement import Measurement


@dataclass(frozen=True)
class Details:
    """For the command's record and report. No part of the public API."""

    blocks: int = 1
    rms_bound: float = 0.0  # of the worst block
    inspected: Measurement | None = None  # of the noisiest image or channel, without its y


@dataclass(frozen=True)
class Restoration:
    x: Tensor
    p: Tensor
    eta: Tensor  # (iterations, B): of the worst block, and 0 once an image has stopped
    theta: Tensor  # (iterations, B)
    black_box_share: Tensor  # (B,): the weight of the black box in x; the rest is the anchor's
    bound: Tensor  # (B,): ‖x − p‖ is at most this
    noise: Tensor  # (B,): as given, or as estimated
    iterations: int
    settings: dict[str, Any]  # for the first image
    notes: list[str] = field(default_factory=list)  # what was found and dealt with
    warnings: list[str] = field(default_factory=list)  # what may be wrong with the result
    details: Details = field(default=Details(), repr=False)


def _joined(parts: Sequence[Restoration], x: Tensor, p: Tensor, reduce: Callable[[Tensor], Tensor]) -> Restoration:
    """`reduce` takes each figure, with the parts along its last axis."""
    steps, noisiest = max(part.iterations for part in parts), max(parts, key=lambda part: part.noise.max().item())
    eta, theta = (
        reduce(torch.cat([pad(getattr(part, name), (0, 0, 0, steps - part.iterations)) for part in parts], dim=1))
        for name in ("eta", "theta")
    )
    share, bound, noise = (
        torch.cat([getattr(part, name) for part in parts]) for name in ("black_box_share", "bound", "noise")
    )
    settings = next((part.settings for part in parts if part.iterations), parts[0].settings)
    details = Details(
        sum(part.details.blocks for part in parts),
        max(part.details.rms_bound for part in parts),
        noisiest.details.inspected,
    )
    return Restoration(x, p, eta, theta, share, bound, reduce(noise), steps, settings, details=details)


def of_one_image(parts: Sequence[Restoration], x: Tensor, p: Tensor) -> Restoration:
    """From those of its blocks or channels."""
    parts = [part for part in parts if part.iterations] or parts[:1]
    whole = _joined(parts, x, p, lambda values: values.amax(-1, keepdim=True))
    return replace(
        whole,
        black_box_share=whole.black_box_share.mean()[None],
        bound=whole.bound.double().norm()[None].to(whole.bound),
        notes=list(dict.fromkeys(line for part in parts for line in part.notes)),
        warnings=list(dict.fromkeys(line for part in parts for line in part.warnings)),
    )


def of_a_batch(parts: Sequence[Restoration]) -> Restoration:
    if len(parts) == 1:
        return parts[0]
    whole = _joined(parts, torch.cat([part.x for part in parts]), torch.cat([part.p for part in parts]), torch.clone)
    return replace(
        whole,
        notes=[f"image {index}: {line}" for index, part in enumerate(parts) for line in part.notes],
        warnings=[f"image {index}: {line}" for index, part in enumerate(parts) for line in part.warnings],
    )
