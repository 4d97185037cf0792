"""The denoising step in plain PyTorch: the definition that the fast paths are held to."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d


def _places(length: int, size: int, device: torch.device) -> Tensor:
    return (torch.arange(length + size - 1, device=device) - (size - 1) // 2) % length


# Autograd could not use indices that were first made in inference mode.
_kept_places = lru_cache(torch.inference_mode(False)(_places))


def _wrapped(length: int, size: int, device: torch.device) -> Tensor:
    """Indices rather than `pad`, which cannot wrap around an image smaller than its margin."""
    return (_places if torch.compiler.is_compiling() else _kept_places)(length, size, device)


def analyse(x: Tensor, filters: Tensor) -> Tensor:
    """Wx, with circular borders."""
    for dim in (2, 3):
        x = x.index_select(dim, _wrapped(x.shape[dim], filters.shape[-1], x.device))
    return conv2d(x, filters)


def synthesize(responses: Tensor, filters: Tensor) -> Tensor:
    """Wᵀ·responses, the exact adjoint of `analyse`."""
    x = conv_transpose2d(responses, filters)
    for dim in (2, 3):
        shape = [*x.shape[:dim], responses.shape[dim], *x.shape[dim + 1 :]]
        x = x.new_zeros(shape).index_add_(dim, _wrapped(shape[dim], filters.shape[-1], x.device), x)
    return x


def activate(t: Tensor, spacing: Tensor, table: Tensor) -> Tensor:
    """One linear spline per channel, with its knots `spacing` apart and centred on zero."""
    pieces = table.shape[1]
    with torch.no_grad():
        piece = (t / spacing).add_(pieces / 2).nan_to_num_(0).clamp_(0, pieces - 1).long().flatten(2)
    # Not `take`, whose backward pass CUDA cannot make deterministic.
    intercept, slope = (part.expand(len(t), -1, -1).gather(2, piece).view(t.shape) for part in table.unbind(2))
    return torch.addcmul(intercept * spacing, slope, t)


def reference_step(
    keep: Tensor, x: Tensor, filters: Tensor, bias: Tensor, scale: Tensor, maps: Tensor, table: Tensor
) -> Tensor:
    """keep·x + Wᵀψ(Wx + bias). `DenoisingStep` describes the arguments."""
    spacing = scale[..., None, None]
    if maps.shape[1]:
        spacing = (spacing.unflatten(1, (maps.shape[1], -1)) * maps.unsqueeze(2)).flatten(1, 2)
    responses = analyse(x, filters) + bias[..., None, None]
    return torch.addcmul(synthesize(activate(responses, spacing, table), filters), keep, x)
