"""3×3 convolutions of tensors and their gradients, through the Winograd kernels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv_transpose2d, pad
from torch.nn.grad import conv2d_weight

from costa.denoisers.fast.eligibility import suits_winograd
from costa.denoisers.fast.filters import Filters
from costa.denoisers.fast.simd import LINE
from costa.denoisers.fast.threads import in_threads
from costa.denoisers.fast.winograd_kernels import FILTER_TRANSFORM, TILE, convolve, filter_gradient

# With fewer, a thread costs more than it saves.
TILES_PER_THREAD = 600
_BOTH_AXES = np.kron(FILTER_TRANSFORM, FILTER_TRANSFORM)


def _tiles(x: Tensor) -> int:
    return len(x) * -(-x.shape[2] // TILE) * -(-x.shape[3] // TILE)


def _threads(x: Tensor) -> int:
    return max(1, min(torch.get_num_threads(), _tiles(x) // TILES_PER_THREAD))


def _in_vectors(x: Tensor) -> Tensor:
    """The last axis, padded to whole vectors."""
    return pad(x, (0, missing)) if (missing := -x.shape[-1] % LINE) else x


def _channels_last(x: Tensor) -> np.ndarray:
    return _in_vectors(x.detach().permute(0, 2, 3, 1)).contiguous().numpy()


def _empty(*shape: int) -> np.ndarray:
    """numpy asks for huge pages, which makes a large array much cheaper to touch. It does not align to cache lines."""
    spare = np.empty(math.prod(shape) + LINE, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def transformed(filters: Filters, backwards: bool = False) -> Tensor:
    """(36, inputs, outputs), of the convolution or of its adjoint."""
    if backwards not in filters.transforms:
        taps = filters.weight.permute(2, 3, 0, 1) if backwards else filters.weight.permute(2, 3, 1, 0)
        taps = _in_vectors(_in_vectors(taps.mT).mT)
        both_axes = taps.new_tensor(_BOTH_AXES)
        whole = (both_axes.flip(1) if backwards else both_axes) @ taps.reshape(9, -1)
        filters.transforms[backwards] = whole.view(36, *taps.shape[2:])
    return filters.transforms[backwards]


def convolved(
    x: Tensor,
    transform: Tensor,
    outputs: int,
    slope: float = 1.0,
    gain: Tensor | None = None,
    residual: Tensor | None = None,
) -> Tensor:
    batch, _, height, width = x.shape
    gains = _channels_last((x.new_ones(()) if gain is None else gain.to(x)).expand(batch, outputs, 1, 1))
    added = gains[:0] if residual is None else _channels_last(residual.to(x).expand(batch, outputs, height, width))
    out = _empty(batch, height, width, gains.shape[3])
    arguments = _channels_last(x), transform.detach().numpy(), slope, gains, added, out
    in_threads(lambda _, first, last: convolve(first, last, *arguments), _tiles(x), _threads(x))
    return torch.from_numpy(out[..., :outputs].transpose(0, 3, 1, 2))


def _transform_gradient(x: Tensor, g: Tensor) -> Tensor:
    arrays, threads = (_channels_last(x), _channels_last(g)), _threads(x)
    sums = [x.new_empty(36, *(array.shape[3] for array in arrays)) for _ in range(threads)]
    in_threads(lambda k, first, last: filter_gradient(first, last, *arrays, sums[k].numpy()), _tiles(x), threads)
    return sum(sums[1:], sums[0])


class Convolution(torch.autograd.Function):
    """The gradient reaches the weight through its transform, or directly where the kernels cannot run."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, transform: Tensor, filters: Filters) -> Tensor:
        context.save_for_backward(x, weight)
        context.filters = filters
        return convolved(x, transform, len(weight))

    @staticmethod
    def backward(context: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), (for_x, for_weight, *_) = context.saved_tensors, context.needs_input_grad
        batched = torch._C._functorch.is_legacy_batchedtensor(g)
        if torch.is_grad_enabled() or batched or not suits_winograd(g, weight.transpose(0, 1)):
            return conv_transpose2d(g, weight, padding=1), conv2d_weight(x, weight.shape, g, padding=1), None, None
        before = convolved(g, transformed(context.filters, backwards=True), x.shape[1]) if for_x else None
        return before, None, _transform_gradient(x, g) if for_weight else None, None
