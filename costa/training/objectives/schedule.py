"""The end of the compact denoiser's schedule, which starts from an anchor's p."""

from typing import Any

from torch import Tensor

from costa.denoisers.compact.network import CompactDenoiser
from costa.denoisers.loading import load_own
from costa.operators.data_term import DataTerm
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor
from costa.training.objectives.objective import Settings
from costa.training.objectives.reconstruction import Reconstruction


class ThroughSchedule(Reconstruction):
    kinds = ("compact",)

    def __init__(self, denoiser: CompactDenoiser, settings: Settings) -> None:
        super().__init__(denoiser, settings)
        self.anchor: Any = load_own(settings.anchor)

    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        x = Anchor(self.anchor.to(noise.device), data, data.y, noise=noise).fixed_point(START_TOLERANCE)
        schedule = Schedule(self.denoiser, data, noise)
        for _ in range(schedule.steps):
            x = schedule(x)
        return x
