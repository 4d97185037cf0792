"""The outline of a cut-out, enlarged as a picture of its own."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d

from costa.images.levels import full_scale, normalise, opaque_level, quantise
from costa.images.stack import Stack
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import no_blur


def enlarge_alpha(stack: Stack, result: Stack, enlarged: Callable[[Measurement], Tensor]) -> None:
    """Into `result`. No pixel leaves the range of its old neighbours, so what was clear or opaque stays so."""
    for old, new in zip(stack.frames, result.frames, strict=True):
        dtype = new.samples.dtype
        if (channel := old.metadata.alpha) is None or not (new.metadata.resized or dtype != old.samples.dtype):
            continue
        alpha = np.nan_to_num(old.samples[..., channel, None], posinf=0, neginf=0)
        opaque = opaque_level(alpha)
        y = torch.from_numpy(normalise(alpha, 0.0, opaque))[None]
        opaque = full_scale(dtype) if dtype in (np.uint8, np.uint16) else opaque
        if (flat := alpha.min() == alpha.max()) or not new.metadata.resized:
            new.samples[..., channel] = quantise((y[0, 0, :1, :1] if flat else y[0, 0]).numpy(), dtype, 0, opaque)
            continue
        x = enlarged(Measurement(y, no_blur(y), ceiling=1.0))
        least, most = (
            sign * interpolate(max_pool2d(sign * y, 3, 1, 1), x.shape[2:], mode="nearest-exact") for sign in (-1, 1)
        )
        new.samples[..., channel] = quantise(x.clamp(least, most)[0, 0].numpy(), dtype, 0.0, opaque)
