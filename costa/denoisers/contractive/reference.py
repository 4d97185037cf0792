"""The denoising step in plain PyTorch: the definition that the fast paths are held to."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d


def _wrapped(length: int, size: int, device: torch.device) -> Tensor:
    # Indices rather than `pad`, which cannot wrap around an image smaller than its margin.
    return (torch.arange(length + size - 1, device=device) - (size - 1) // 2) % length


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
        x = x.new_zeros(shape).index_add(dim, _wrapped(shape[dim], filters.shape[-1], x.device), x)
    return x


def activate(t: Tensor, spacing: Tensor, table: Tensor) -> Tensor:
    """One linear spline per channel, with its knots `spacing` apart and centred on zero."""
    channels, pieces, _ = table.shape
    with torch.no_grad():
        piece = (t / spacing + pieces / 2).nan_to_num_(0).clamp_(0, pieces - 1).long()
        piece += pieces * torch.arange(channels, device=t.device).view(-1, 1, 1)
    # Not `take`, whose backward pass CUDA cannot make deterministic.
    intercept, slope = (part.flatten().index_select(0, piece.flatten()).view_as(piece) for part in table.unbind(2))
    return intercept * spacing + slope * t


def reference_step(
    keep: Tensor, x: Tensor, filters: Tensor, bias: Tensor, scale: Tensor, maps: Tensor, table: Tensor
) -> Tensor:
    """keep·x + Wᵀψ(Wx + bias). `DenoisingStep` describes the arguments."""
    spacing = scale[..., None, None]
    if maps.shape[1]:
        spacing = spacing * maps.repeat_interleave(len(filters) // maps.shape[1], dim=1)
    responses = analyse(x, filters) + bias[..., None, None]
    return keep * x + synthesize(activate(responses, spacing, table), filters)
