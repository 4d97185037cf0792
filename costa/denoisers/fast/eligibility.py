"""Whether a call takes the compiled kernels or plain PyTorch. This module does not import numba."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# With fewer, transforming the weights costs more than it saves.
LEAST_PIXELS = 512


def compiles_for(x: Tensor) -> bool:
    return x.device.type == "cpu" and x.dtype == torch.float32


def suits_winograd(x: Tensor, weight: Tensor) -> bool:
    """Tracers and torch.func cannot see into the fast path."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    plain = type(x) is Tensor and not torch.is_autocast_enabled("cpu")
    plain = plain and all(compiles_for(each) and unpack_dual(each).tangent is None for each in (x, weight))
    return plain and x.numel() >= LEAST_PIXELS * x.shape[1] and x.shape[1] == weight.shape[1]
