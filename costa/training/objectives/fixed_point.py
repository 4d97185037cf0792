"""The anchor's fixed point p."""

from typing import Any

from torch import Tensor

from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.operators.convolution.circular import FourierData
from costa.operators.data_term import DataTerm
from costa.stabilizer.anchor import Anchor, stated_kappa
from costa.training.implicit import implicit_fixed_point
from costa.training.objectives.objective import OTHER, Settings
from costa.training.objectives.reconstruction import Reconstruction

TOLERANCE = 3e-3


class FixedPoint(Reconstruction):
    kinds = ("contractive", OTHER)

    def __init__(self, denoiser: Any, settings: Settings) -> None:
        super().__init__(denoiser, settings)
        stated_kappa(denoiser)

    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        quick = isinstance(self.denoiser, ContractiveDenoiser) and isinstance(data, FourierData) and data.y.ndim == 4
        if step is None or not quick:
            anchor = Anchor(self.denoiser, data, data.y, noise=noise)
            return anchor.fixed_point(TOLERANCE, differentiable=step is not None)
        # The guide also makes its own draft, from the Tikhonov solution alone, and must learn that too.
        return implicit_fixed_point(self.denoiser, data, noise, drafts=int(step % 4 != 3))
