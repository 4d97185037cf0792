"""A shake's path is thin. Most of the width that it is found with is the lens's, which a steady shot has too."""

import math

from torch import Tensor
from torch.nn.functional import conv2d

from costa.blind import taps
from costa.operators.kernels.generated import disc, gaussian

# Standard deviations in pixels: of the Gaussian that tests a kernel's width, and of the widest that is taken out.
PROBE, SOFTNESS = 0.8, 0.6
# The probe's error for paths found in BSD32 as it is, and in BSD32 through a soft lens.
CRISP, SOFT = 0.1, 0.05
# A kernel this like a disc or a Gaussian is all lens, and the lens is then what is to be undone.
ROUND = 0.97


def _divided(kernel: Tensor, width: float) -> tuple[Tensor, float]:
    """The kernel with a Gaussian taken out by Richardson–Lucy, and the relative error of putting it back."""
    lens = gaussian(width, 9).to(kernel)[None, None]

    def blurred(x: Tensor) -> Tensor:
        return conv2d(x[None, None], lens, padding=4)[0, 0]

    thin = kernel
    for _ in range(15):
        thin = thin * blurred(kernel / blurred(thin).clamp(min=1e-9))
    return taps.normalized(thin), (taps.smoothed(blurred(thin) - kernel).norm() / kernel.norm()).item()


def without_softness(kernel: Tensor) -> Tensor:
    """Undoing the lens as well would leave the picture harsher and noisier than a steady shot."""
    radius, size = math.sqrt(taps.spread(kernel) / math.pi), len(kernel)
    if any(taps.likeness(kernel, blob.to(kernel)) > ROUND for blob in (disc(radius, size), gaussian(radius / 2, size))):
        return kernel
    share = min((CRISP - _divided(kernel, PROBE)[1]) / (CRISP - SOFT), 1)
    return _divided(kernel, SOFTNESS * math.sqrt(share))[0] if share > 0 else kernel
