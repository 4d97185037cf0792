"""3×3 convolutions, by Winograd's method where that is faster: in float32 on a CPU. Only then is numba imported."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn.functional import conv2d, leaky_relu_

# With fewer, transforming the weights costs more than it saves.
LEAST_PIXELS = 512


def suits(x: Tensor, weight: Tensor) -> bool:
    """Whether `conv3x3` takes its fast path. Tracers and torch.func cannot see into it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    plain = type(x) is Tensor and x.device.type == weight.device.type == "cpu" and not torch.is_autocast_enabled("cpu")
    plain = plain and all(each.dtype == torch.float32 and unpack_dual(each).tangent is None for each in (x, weight))
    return plain and x.numel() >= LEAST_PIXELS * x.shape[1] and x.shape[1] == weight.shape[1]


def fills_vectors(x: Tensor, weight: Tensor) -> bool:
    """Whether the fast path is taken with no channel padded. Padding a narrow layer can cost all that it gains."""
    if not suits(x, weight):
        return False
    from costa.denoisers.fast.simd import WIDTH

    return all(channels % WIDTH == 0 for channels in weight.shape[:2])


def conv3x3(
    x: Tensor, weight: Tensor, slope: float = 1.0, gain: Tensor | None = None, residual: Tensor | None = None
) -> Tensor:
    """gain · leaky_relu(weight ∗ x, slope) + residual, with zeros beyond the border. `gain` is (B, C, 1, 1)."""
    if suits(x, weight):
        from costa.denoisers.fast.winograd import Convolution, convolved

        if not torch.is_grad_enabled():
            return convolved(x, weight, slope, gain, residual)
        x = Convolution.apply(x, weight)
    else:
        x = conv2d(x, weight, padding=1)
    x = x if slope == 1 else leaky_relu_(x, slope)
    x = x if gain is None else x * gain.to(x.dtype)
    return x if residual is None else x.add_(residual)
