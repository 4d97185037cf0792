"""The point at which `converge` leaves a solver around any black box, with implicit gradients."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from costa.checks import check_iterations, check_positive
from costa.denoisers.compact.network import CompactDenoiser
from costa.denoisers.loading import load_own
from costa.errors import CostaError
from costa.operators.data_term import DataTerm
from costa.operators.slices import Slices
from costa.solvers.operators import Solver
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.convergence import RELATIVE, settle
from costa.stabilizer.implicit import with_implicit_prox
from costa.training.objectives.objective import OTHER, Settings
from costa.training.objectives.reconstruction import Reconstruction
from costa.training.own.parts import evaluating


class Converged(Reconstruction):
    @dataclass(frozen=True)
    class Options:
        """The solver, and the arguments of `converge`. Training needs less precision than its defaults give."""

        solver: Solver = Solver("hqs")
        theta: float | None = None
        tolerance: float = 3e-4
        max_iterations: int = 40

        def __post_init__(self) -> None:
            check_positive(tolerance=self.tolerance)
            check_iterations(max_iterations=self.max_iterations)
            if self.solver.name == "ihqs":
                raise CostaError("ihqs changes its step at each call, so it has no fixed point to train")
            if self.theta is not None and not 0 <= self.theta < 1:
                raise CostaError(f"theta must lie in [0, 1), not {self.theta:g}")

    kinds = ("contractive", "compact", "pyramid", OTHER)

    def __init__(self, denoiser: Any, settings: Settings) -> None:
        super().__init__(denoiser, settings)
        self.anchor: Any = load_own(settings.anchor)
        if isinstance(denoiser, CompactDenoiser) and denoiser.context is not None:
            denoiser.context.requires_grad_(False)  # only its schedule reads that

    def trains(self, group: str) -> bool:
        return group != "guide"

    def reconstruct(self, data: DataTerm, noise: Tensor, step: int | None) -> Tensor:
        options = self.settings.options
        anchor = Anchor(self.anchor.to(noise.device), data, data.y, noise=noise)
        p = anchor.near_fixed_point(RELATIVE * options.tolerance, 100)
        slices = Slices(p)
        operator = options.solver.operator(self.denoiser, slices.data(with_implicit_prox(data)), slices.repeat(noise))
        with evaluating(self.denoiser, p.device):  # dropout would leave no fixed point
            limits = options.tolerance, options.max_iterations
            run = settle(operator, slices.split(p), None, options.theta, *limits, differentiable=step is not None)
        if step is not None and not run.image.requires_grad:
            raise CostaError(f"the denoiser gives NaN or Inf at step {step}: lower the learning rates")
        return slices.join(run.image)
