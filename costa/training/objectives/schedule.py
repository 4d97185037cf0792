"""The end of a denoiser's schedule, which starts from an anchor's p, as in `restore`."""

from typing import Any

from torch import Tensor

from costa.denoisers.loading import load_own
from costa.measurement.noise_model import NoiseModel
from costa.operators.data_term import DataTerm
from costa.operators.slices import Slices
from costa.restoration.solving.solver_settings import as_trained, start_of
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.implicit import with_implicit_prox
from costa.training.objectives.objective import OTHER, Settings
from costa.training.objectives.reconstruction import Reconstruction
from costa.training.problems.posed import Posed


class ThroughSchedule(Reconstruction):
    kinds = ("compact", "pyramid", OTHER)

    def __init__(self, denoiser: Any, settings: Settings) -> None:
        super().__init__(denoiser, settings)
        self.anchor: Any = load_own(settings.anchor)

    def _start(self, anchor: Anchor, data: DataTerm) -> Tensor:
        steps = getattr(getattr(self.denoiser, "config", None), "anchor_steps", None)
        if steps and data.is_blur and not data.is_rough:
            return anchor.near_fixed_point(START_TOLERANCE, steps)
        return start_of(anchor, data)

    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None, photons: NoiseModel | None = None) -> Tensor:
        data = data.rough()
        anchor = Anchor(self.anchor.to(noise.device), data, data.y, noise=noise)
        slices = Slices(p := self._start(anchor, data))
        sliced, x = slices.data(with_implicit_prox(data)), slices.split(p)
        schedule = Schedule(self.denoiser, as_trained(sliced, levels := slices.repeat(noise)), levels, None, photons)
        for _ in range(schedule.steps):
            x = schedule(x)
        return slices.join(x)

    def error_on(self, posed: Posed, drawn: dict[str, Any]) -> Tensor:
        """With that of plain denoising, if any was drawn."""
        x = self.reconstruct(posed.data, posed.level, None, posed.photons)
        error = self.error(posed.weight * x, posed.weight * posed.clean)
        if "denoising" in drawn:
            clean, noisy, sigma = drawn["denoising"]
            error = error + self.settings.denoising_weight * self.error(self.denoiser(noisy, sigma), clean)
        return error
