"""What the objectives share that score a reconstruction from circular blur and decimation."""

from abc import abstractmethod

from torch import Tensor

from costa.problems.data_term import DataTerm
from costa.problems.problem import Problem
from costa.training import degradations
from costa.training.objectives.objective import Objective, Trials
from costa.training.patches import Batch


class Reconstruction(Objective):
    @abstractmethod
    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        """`step` is None in validation."""

    def loss(self, batch: Batch, step: int) -> Tensor:
        clean = degradations.clean_images(batch, self.settings.grey_fraction)
        loss = clean.new_zeros(())
        if weight := self.settings.denoising_weight:
            loss = weight * self.error(self.denoiser(*degradations.noisy(clean, batch, self.settings.sigma_max)), clean)
        clean, data, noise = degradations.blurred(clean, batch)
        return loss + self.error(self.reconstruct(data, noise, step), clean)

    def trials(self, clean: Tensor, index: int) -> Trials:
        yield from super().trials(clean, index)
        problems = {"gaussian": Problem("gaussian:1.6"), "motion": Problem(f"motion:{index}")}
        problems |= {f"sr{scale}": Problem(f"gaussian:{0.7 + 0.4 * (index % 4)}", scale) for scale in (2, 3, 4)}
        for name, problem in problems.items():
            case = problem.measure(clean, index)
            yield name, self.reconstruct(case.data, clean.new_full((1,), case.noise), None), case.clean
