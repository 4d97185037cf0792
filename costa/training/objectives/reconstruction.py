"""What the objectives share that score a reconstruction from circular blur and decimation."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from costa.operators.convolution.circular import FourierData
from costa.operators.data_term import DataTerm
from costa.simulation.problem import Problem
from costa.training import degradations
from costa.training.objectives.denoising import Denoising
from costa.training.objectives.objective import Objective, Settings, Trials
from costa.training.patches import Batch


class Reconstruction(Objective):
    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        sharp, data, noise = degradations.blurred(degradations.clean_images(batch, settings.grey_fraction), batch)
        blurred = {"sharp": sharp, "row": data.row, "scale": data.scale, "y": data.y, "noise": noise}
        return blurred | (Denoising.draw(batch, settings) if settings.denoising_weight else {})

    @abstractmethod
    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        """`step` is None in validation."""

    def loss(self, batch: Batch, step: int) -> Tensor:
        drawn, loss = batch["drawn"], None
        if weight := self.settings.denoising_weight:
            loss = weight * self.error(self.denoiser(drawn["noisy"], drawn["sigma"]), drawn["clean"])
        data = FourierData(drawn["row"], drawn["scale"], drawn["y"])
        error = self.error(self.reconstruct(data, drawn["noise"], step), drawn["sharp"])
        return error if loss is None else loss + error

    def trials(self, clean: Tensor, index: int) -> Trials:
        yield from super().trials(clean, index)
        problems = {"gaussian": Problem("gaussian:1.6"), "motion": Problem(f"motion:{index}")}
        problems |= {f"sr{scale}": Problem(f"gaussian:{0.7 + 0.4 * (index % 4)}", scale) for scale in (2, 3, 4)}
        for name, problem in problems.items():
            case = problem.measure(clean, index)
            yield name, self.reconstruct(case.data, clean.new_full((1,), case.noise), None), case.clean
