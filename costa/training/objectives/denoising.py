"""One denoising step, as in the paper."""

from typing import Any

from torch import Tensor

from costa.training import degradations
from costa.training.objectives.objective import Objective, Settings
from costa.training.patches import Batch


class Denoising(Objective):
    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        clean = degradations.clean_images(batch, settings.grey_fraction)
        noisy, sigma = degradations.noisy(clean, batch, settings.sigma_max)
        return {"clean": clean, "noisy": noisy, "sigma": sigma}

    def trains(self, group: str) -> bool:
        return group != "guide"

    def loss(self, batch: Batch, step: int) -> Tensor:
        drawn = batch["drawn"]
        return self.error(self.denoiser(drawn["noisy"], drawn["sigma"]), drawn["clean"])
