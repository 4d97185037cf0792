"""The end of the compact denoiser's schedule, on problems like users' problems."""

from typing import Any

from torch import Tensor

from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.canvas import CroppedData
from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.data_term import DataTerm
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor
from costa.training import degradations, real_problems
from costa.training.objectives.objective import Settings
from costa.training.objectives.schedule import ThroughSchedule
from costa.training.patches import Batch

# What no measurement reaches can only be guessed, and its large errors would drown the rest.
UNREACHED_WEIGHT = 0.15


class RealProblems(ThroughSchedule):
    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        drawn = real_problems.draw(batch)
        if settings.denoising_weight:
            images = degradations.clean_images(batch, settings.grey_fraction)
            quarters, noisy, sigma = degradations.noisy_quarters(images, batch, settings.sigma_max)
            drawn |= {"quarters": quarters, "noisy": noisy, "sigma": sigma}
        return drawn

    def loss(self, batch: Batch, step: int) -> Tensor:
        drawn = batch["drawn"]
        clean, y, level, scale = drawn["clean"], drawn["y"], drawn["level"], drawn["scale"]
        row, weight = first_row(drawn["kernel"], *clean.shape[2:]), clean.new_ones(())
        data: DataTerm
        if "measured" in drawn:
            data = CroppedData(row, scale, y, level, drawn["measured"])
            weight = (1 - 2 * data.unreached).clamp(min=UNREACHED_WEIGHT)
        else:
            data = FourierData(row, scale, y)
        photons = NoiseModel(level, drawn["dark"], drawn["slope"]) if "slope" in drawn else None
        x = Anchor(self.anchor.to(y.device), data, y, noise=level).fixed_point(START_TOLERANCE)
        schedule = Schedule(self.denoiser, data, level, photons=photons)
        for _ in range(schedule.steps):
            x = schedule(x)
        loss = self.error(weight * x, weight * clean)
        if share := self.settings.denoising_weight:
            loss = loss + share * self.error(self.denoiser(drawn["noisy"], drawn["sigma"]), drawn["quarters"])
        return loss
