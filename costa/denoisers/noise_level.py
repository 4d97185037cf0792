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


def per_image(sigma: float | Tensor, x: Tensor, name: str = "sigma") -> Tensor:
    """One checked noise level for each image of `x`, shaped (B,)."""
    if x.ndim != 4 or not x.is_floating_point():
        raise CostaError(f"images must be floats shaped (B, C, H, W), not {x.dtype} {tuple(x.shape)}")
    dtype = torch.promote_types(x.dtype, torch.float32)
    if isinstance(sigma, int | float):
        check_noise_level(sigma, name)
        return torch.full((len(x),), sigma, dtype=dtype, device=x.device)
    levels = torch.as_tensor(sigma, dtype=dtype, device=x.device).flatten()
    if len(levels) not in (1, len(x)):
        raise CostaError(f"{name} has {len(levels)} values for a batch of {len(x)}")
    if not _trusted.get():
        for extreme in torch.stack(levels.detach().aminmax()).tolist():
            check_noise_level(extreme, name)
    return levels.expand(len(x))
