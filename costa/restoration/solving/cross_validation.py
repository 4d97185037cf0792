"""How far to go from p towards q, for a physics that the schedule was not trained on.

The squared error of (1 − t)p + tq is the same mix of theirs, less t(1 − t)‖q − p‖².
So a mix can beat p where q does not.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from costa.operators.data_term import PROBE_SEED, DataTerm, OperatorData

HELD_OUT = 0.1
# What is believed of the best share before any evidence, and the spread of that belief.
EXPECTED, DOUBT = 0.5, 0.3
# With no evidence, this margin halves the expected share.
MARGIN = 0.375
# A physics that weakens components by degrees is nearer to the blurs on which q was trained.
GRADUAL_SHARE = 0.75
# Where y determines this much of the image, the schedule has little to make up.
DETERMINED = 0.9

Estimate = Callable[[DataTerm], tuple[Tensor, Tensor]]


def _by_sample(a: Tensor, b: Tensor) -> Tensor:
    """(B, samples): products, summed over the channels, which err together."""
    product = (a.conj() * b).real
    return (product.sum(1) if product.ndim > 3 else product).flatten(1)


def best_share(error: Tensor, change: Tensor) -> Tensor:
    """(B,): the t in [0, 1] that minimizes ‖error − t·change‖, as far as these samples can tell."""
    along, energies = _by_sample(error, change), _by_sample(change, change)
    energy = energies.sum(1, keepdim=True)
    share = along.sum(1, keepdim=True) / energy
    # Each sample is judged as if it were left out, or a few large ones would fit themselves and seem certain.
    variance = ((along - share * energies) / (energy - energies)).square().sum(1, keepdim=True)
    doubt = (variance / (variance + DOUBT**2)).nan_to_num(1)
    share = torch.lerp(share.nan_to_num(0), torch.full_like(share, EXPECTED), doubt)
    # A mix is worse than p only beyond twice the best share, so that is where the margin is needed.
    return share.minimum(2 * (share - MARGIN * doubt.sqrt())).clamp(0, 1).flatten()


def _validated(data: DataTerm, estimate: Estimate) -> Tensor:
    """Makes p and q again without a tenth of y, and finds the mix that best predicts that tenth.

    The noise of what is held out is independent of both, so it favours neither.
    """
    shape = (1, 1, *data.y.shape[2:]) if data.y.ndim > 3 else (1, *data.y.shape[1:])
    held = torch.rand(shape, generator=torch.Generator().manual_seed(PROBE_SEED)).to(data.y.device) < HELD_OUT
    rest = OperatorData(data, data.y, ~held.expand(data.y.shape))
    rest.lipschitz, rest.coverage = data.lipschitz, data.coverage  # so that the same settings are judged
    p, q = estimate(rest.rough())
    return best_share(held * (data.y - data.forward(p)), held * data.forward(q - p))


def network_share(data: DataTerm, estimate: Estimate) -> Tensor | None:
    """(B,): q's weight beside p. None for blur and decimation, on which q was trained.

    Where the prox takes many steps, a second run is too dear, and a fixed share is taken.
    """
    if data.is_blur:
        return None
    if not (open_ended := data.coverage[:, 1] < DETERMINED).any():
        return None
    cheap = data.is_all_or_nothing or not data.is_rough
    return torch.where(open_ended, _validated(data, estimate) if cheap else GRADUAL_SHARE, 1.0).to(data.lipschitz)
