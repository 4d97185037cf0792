"""3×3 convolutions of tensors and their gradients, through the Winograd kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv_transpose2d, pad
from torch.nn.grad import conv2d_weight

from costa.denoisers.fast.eligibility import suits_winograd
from costa.denoisers.fast.simd import WIDTH
from costa.denoisers.fast.threads import in_threads
from costa.denoisers.fast.winograd_kernels import FILTER_TRANSFORM, TILE, add_filter_gradient, convolve

# With fewer, a thread costs more than it saves.
TILES_PER_THREAD = 600
_BOTH_AXES = np.kron(FILTER_TRANSFORM, FILTER_TRANSFORM)


def _tiles(x: Tensor) -> int:
    return len(x) * -(-x.shape[2] // TILE) * -(-x.shape[3] // TILE)


def _threads(x: Tensor) -> int:
    return max(1, min(torch.get_num_threads(), _tiles(x) // TILES_PER_THREAD))


def _in_vectors(x: Tensor) -> Tensor:
    """The last axis, padded to whole vectors."""
    return pad(x, (0, missing)) if (missing := -x.shape[-1] % WIDTH) else x


def _channels_last(x: Tensor) -> np.ndarray:
    return _in_vectors(x.detach().permute(0, 2, 3, 1)).contiguous().numpy()


def _transformed(weight: Tensor) -> np.ndarray:
    taps = _in_vectors(_in_vectors(weight.detach().permute(2, 3, 0, 1)).mT)
    taps = taps.reshape(9, taps.shape[2], -1, WIDTH).transpose(1, 2)
    return (taps.new_tensor(_BOTH_AXES) @ taps.flatten(1)).view(36, *taps.shape[1:]).numpy()


def convolved(
    x: Tensor, weight: Tensor, slope: float = 1.0, gain: Tensor | None = None, residual: Tensor | None = None
) -> Tensor:
    batch, _, height, width = x.shape
    gains = _channels_last((x.new_ones(()) if gain is None else gain.to(x)).expand(batch, len(weight), 1, 1))
    added = gains[:0] if residual is None else _channels_last(residual.to(x).expand(batch, len(weight), height, width))
    # numpy asks for huge pages, which makes a large output much cheaper to touch.
    out = np.empty((batch, height, width, gains.shape[3]), np.float32)
    arguments = _channels_last(x), _transformed(weight), slope, gains, added, out
    in_threads(lambda _, first, last: convolve(first, last, *arguments), _tiles(x), _threads(x))
    return torch.from_numpy(out[..., : len(weight)].transpose(0, 3, 1, 2))


def _weight_gradient(x: Tensor, g: Tensor) -> Tensor:
    arrays, threads = (_channels_last(x), _channels_last(g)), _threads(x)
    inputs, outputs = (array.shape[3] for array in arrays)
    sums = np.zeros((threads, 36, outputs // WIDTH, inputs, WIDTH), np.float32)
    in_threads(lambda thread, first, last: add_filter_gradient(first, last, *arrays, sums[thread]), _tiles(x), threads)
    taps = x.new_tensor(_BOTH_AXES).T.repeat(1, threads) @ torch.from_numpy(sums).view(36 * threads, -1)
    taps = taps.view(3, 3, -1, inputs, WIDTH).permute(2, 4, 0, 1, 3).flatten(0, 1)
    return taps[: g.shape[1], ..., : x.shape[1]].permute(0, 3, 1, 2)


class Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(x, weight)
        return convolved(x, weight)

    @staticmethod
    def backward(context: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (x, weight), (for_x, for_weight) = context.saved_tensors, context.needs_input_grad
        transposed = weight.transpose(0, 1).flip(2, 3)
        batched = torch._C._functorch.is_legacy_batchedtensor(g)
        if torch.is_grad_enabled() or batched or not suits_winograd(g, transposed):
            return conv_transpose2d(g, weight, padding=1), conv2d_weight(x, weight.shape, g, padding=1)
        return convolved(g, transposed) if for_x else None, _weight_gradient(x, g) if for_weight else None
