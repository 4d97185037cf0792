"""The end of a denoiser's schedule, which starts from an anchor's p, as in `restore`."""

from typing import Any

from torch import Tensor

from costa.denoisers.loading import load_own
from costa.operators.data_term import DataTerm
from costa.operators.slices import Slices
from costa.restoration.solving.solver_settings import as_trained
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.implicit import with_implicit_prox
from costa.training.objectives.objective import OTHER, Settings
from costa.training.objectives.reconstruction import Reconstruction


class ThroughSchedule(Reconstruction):
    kinds = ("compact", OTHER)

    def __init__(self, denoiser: Any, settings: Settings) -> None:
        super().__init__(denoiser, settings)
        self.anchor: Any = load_own(settings.anchor)

    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        data = data.rough()
        p = Anchor(self.anchor.to(noise.device), data, data.y, noise=noise).rough_fixed_point(START_TOLERANCE)
        slices = Slices(p)
        sliced, x = slices.data(with_implicit_prox(data)), slices.split(p)
        schedule = Schedule(self.denoiser, as_trained(sliced, levels := slices.repeat(noise)), levels)
        for _ in range(schedule.steps):
            x = schedule(x)
        return slices.join(x)
