"""σ as our denoisers take it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from costa.checks import check_noise_level
from costa.errors import CostaError

_trusted = ContextVar("trusted", default=False)


@contextmanager
def trusted_levels(trusted: bool = True) -> Iterator[None]:
    """Skips the range check of levels that are tensors, since reading one waits for its device."""
    token = _trusted.set(trusted)
    try:
        yield
    finally:
        _trusted.reset(token)


def _drowned(x: Tensor, levels: Tensor) -> Tensor:
    """(B,): whether an image shows noise of about that level, as the first steps of a diffusion sampler do.

    A σ out of 255 does not pass: an image in [0, 1] spreads too little for it, and one in [0, 255] is too bright.
    """
    samples = x.detach().flatten(1).to(levels.dtype)
    return (samples.std(1) > levels / 4) & (samples.mean(1).abs() < levels + 1)


def per_image(sigma: float | Tensor, x: Tensor) -> Tensor:
    """One checked noise level for each image of `x`, shaped (B,)."""
    if x.ndim != 4 or not x.is_floating_point():
        raise CostaError(f"images must be floats shaped (B, C, H, W), not {x.dtype} {tuple(x.shape)}")
    dtype = torch.promote_types(x.dtype, torch.float32)
    if isinstance(sigma, int | float) and 0 <= sigma <= 1:
        return torch.full((len(x),), sigma, dtype=dtype, device=x.device)
    levels = torch.as_tensor(sigma, dtype=dtype, device=x.device).flatten()
    if len(levels) not in (1, len(x)):
        raise CostaError(f"sigma has {len(levels)} values for a batch of {len(x)}")
    levels = levels.expand(len(x))
    if isinstance(sigma, int | float) or not _trusted.get():
        least, most = torch.stack(levels.detach().aminmax()).tolist()
        if most > 1:
            most = torch.where(_drowned(x, levels.detach()), 1, levels.detach()).max().item()
        for extreme in (min(least, most), most):
            check_noise_level(extreme)
    return levels
