"""One denoising step, as in the paper."""

from torch import Tensor

from costa.training import degradations
from costa.training.objectives.objective import Objective
from costa.training.patches import Batch


class Denoising(Objective):
    def trains(self, group: str) -> bool:
        return group != "guide"

    def loss(self, batch: Batch, step: int) -> Tensor:
        clean = degradations.clean_images(batch, self.settings.grey_fraction)
        return self.error(self.denoiser(*degradations.noisy(clean, batch, self.settings.sigma_max)), clean)
