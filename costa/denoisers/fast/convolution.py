"""3×3 convolutions, by Winograd's method where that is faster: in float32 on a CPU. Only then is numba imported."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, hardswish, leaky_relu_

from costa.denoisers.fast.eligibility import suits_winograd
from costa.denoisers.fast.filters import Filters

# In place of a slope: the activation is hardswish.
SWISH = -1.0


def fills_vectors(x: Tensor, weight: Tensor) -> bool:
    """Whether the fast path is taken with no channel padded. Padding a narrow layer can cost all that it gains."""
    if not suits_winograd(x, weight):
        return False
    from costa.denoisers.fast.simd import LINE

    return all(channels % LINE == 0 for channels in weight.shape[:2])


def conv3x3(
    x: Tensor, weight: Tensor | Filters, slope: float = 1.0, gain: Tensor | None = None, residual: Tensor | None = None
) -> Tensor:
    """gain · leaky_relu(weight ∗ x, slope) + residual, with zeros beyond the border. `gain` is (B, C, 1, 1)."""
    filters = weight if isinstance(weight, Filters) else Filters(weight)
    if suits_winograd(x, filters.weight):
        from costa.denoisers.fast.winograd import Convolution, convolved, transformed

        if not torch.is_grad_enabled():
            return convolved(x, transformed(filters), len(filters.weight), slope, gain, residual)
        x = Convolution.apply(x, filters.weight, transformed(filters), filters)
    else:
        x = conv2d(x, filters.weight, padding=1)
    x = x if slope == 1 else hardswish(x) if slope == SWISH else leaky_relu_(x, slope)
    x = x if gain is None else x * gain.to(x.dtype)
    return x if residual is None else x.add_(residual)
