"""The anchor's fixed point p."""

from torch import Tensor

from costa.operators.data_term import DataTerm
from costa.stabilizer.anchor import Anchor
from costa.training.implicit import implicit_fixed_point
from costa.training.objectives.reconstruction import Reconstruction


class FixedPoint(Reconstruction):
    kinds = ("contractive",)

    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        if step is None:
            return Anchor(self.denoiser, data, data.y, noise=noise).fixed_point(tolerance=3e-3)
        # The guide also makes its own draft, from the Tikhonov solution alone, and must learn that too.
        return implicit_fixed_point(self.denoiser, data, noise, drafts=int(step % 4 != 3))
