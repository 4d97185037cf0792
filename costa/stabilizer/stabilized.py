"""Algorithm 1 around a deepinv optimizer."""

from pathlib import Path
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.optim import BaseOptim
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.loading import load_own
from costa.errors import CostaError
from costa.measurement.scaled import Noise
from costa.operators.adapter.stacked import Measurements
from costa.stabilizer.anchor import Anchor, check_contractive
from costa.stabilizer.loop import iterate
from costa.stabilizer.solver_state import Packing, check_solver, first_state, resting_state, whole_physics

State = dict[str, Any]
# How the anchor contracts what is not the image. At κ it is too weak to help, and θ grows until the solver stalls.
SHRINK = 0.5


class _StateAnchor:
    """S on the image, and a fixed factor on the rest of the state: a κ-contraction towards the resting state."""

    def __init__(self, anchor: Anchor, solver: BaseOptim, rest: list[Tensor]) -> None:
        self.anchor, self.packing = anchor, Packing(solver, rest)
        self.rest = self.packing.pack(rest)

    def __call__(self, x: Tensor) -> Tensor:
        others = self.packing.unpack(torch.lerp(self.rest, x, SHRINK))[1:]
        return self.packing.pack([self.anchor(self.packing.unpack(x)[0]), *others])

    def fixed_point(self) -> Tensor:
        return self.rest


class _Steps:
    """The solver's iterations as an operator on its packed state, with its backtracking and its stopping rule."""

    def __init__(self, solver: BaseOptim, state: State, packing: Packing, problem: tuple[Any, LinearPhysics]) -> None:
        self.solver, self.state, self.packing, self.problem = solver, state, packing, problem
        self.previous, self.done, self.stuck = state, 0, False
        self.metrics: dict[str, list] | None = None
        self.clean: Tensor | None = None
        if solver.fixed_point.anderson_acceleration_config is not None:
            solver.fixed_point.init_anderson_acceleration(state)

    def _holding(self, packed: Tensor) -> State:
        parts = self.packing.unpack(packed)
        return self.state | {"est": (*parts, *self.state["est"][len(parts) :])}

    def __call__(self, packed: Tensor) -> Tensor:
        loop, self.previous = self.solver.fixed_point, self.state
        for _ in range(loop.backtracking_config.max_iter if loop.backtracking_config else 1):
            self.state = loop.single_iteration(self._holding(packed), self.done, *self.problem)
            if loop.backtracking_check:
                break
        self.stuck = not loop.backtracking_check
        return self.packing.pack(self.state["est"])

    def accept(self, packed: Tensor) -> bool:
        """Takes over the state that the stabilizer chose. True if the solver would stop there."""
        solver, k, proposed = self.solver, self.done, self.state
        self.state, self.done = self._holding(packed), k + 1
        cost = solver.fixed_point.iterator.cost_fn
        if proposed.get("cost") is not None and not torch.equal(proposed["est"][0], self.state["est"][0]):
            terms = solver.update_data_fidelity_fn(k), solver.update_prior_fn(k), solver.update_params_fn(k)
            self.state["cost"] = cost(self.state["est"][0], *terms, *self.problem)
        if self.stuck:
            return True
        self.metrics = solver.update_metrics_fn(self.metrics, self.previous, self.state, self.clean)
        return solver.fixed_point.early_stop and k > 1 and solver.check_conv_fn(k, self.previous, self.state)


class Stabilized(Reconstructor):
    """A deepinv optimizer that cannot blow up. Call it as you would the optimizer: `model(y, physics)`.

    With ξ ≤ 1, the solver's state never moves away from the state that rests at the anchor's fixed point p.
    After a call, `eta`, `theta` and `distance` are that run's traces, shaped (iterations, B), and `p` is its p.

    Args:
        solver: deepinv's PGD, HQS, ADMM, DRS, GD, FISTA, PDCP or DPIR, or the same from `optim_builder`.
        noise: The standard deviation of the noise in y, or "auto" to estimate it.
        xi: The level ξ that η is held to. It must exceed the anchor's κ.
        anchor: A contractive denoiser, or anything that `load_denoiser` makes one of.
        start: The first iteration that is blended. Before it, only NaN and Inf are replaced.
    """

    def __init__(
        self,
        solver: BaseOptim,
        noise: Noise = "auto",
        xi: float = 1.0,
        *,
        anchor: str | Path | ContractiveDenoiser = "anchor",
        start: int = 0,
    ) -> None:
        super().__init__()
        check_solver(solver)
        self.solver, self.noise, self.xi, self.start = solver, noise, xi, start
        self.denoiser = check_contractive(load_own(anchor) if isinstance(anchor, str | Path) else anchor)
        if not xi > self.denoiser.kappa:
            raise CostaError(f"xi must exceed the anchor's kappa of {self.denoiser.kappa:.4f}, not be {xi:g}")
        if start < 0:
            raise CostaError("start cannot be negative")
        self.eta: Tensor | None = None
        self.theta: Tensor | None = None
        self.distance: Tensor | None = None
        self.p: Tensor | None = None

    @torch.no_grad()
    def forward(
        self,
        y: Measurements,
        physics: LinearPhysics,
        init: Any = None,
        x_gt: Tensor | None = None,
        compute_metrics: bool = False,
        **kwargs: object,
    ) -> Any:
        """`init`, `x_gt` and `compute_metrics` are the solver's own."""
        solver = self.solver
        if not isinstance(physics, LinearPhysics):
            raise CostaError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
        state = solver.init_iterate_fn(y, physics, init, cost_fn=solver.fixed_point.iterator.cost_fn)
        first = first_state(solver, state["est"])
        x0 = first[0]
        anchor = Anchor(self.denoiser.to(x0.device), whole_physics(solver, physics, x0), y, noise=self.noise)
        p = anchor.fixed_point()
        contraction = _StateAnchor(anchor, solver, resting_state(solver, p, y, physics))
        steps = _Steps(solver, state | {"est": first}, contraction.packing, (y, physics))
        if compute_metrics:
            steps.metrics, steps.clean = solver.init_metrics_fn(steps.state, x_gt), x_gt
        packed = contraction.packing.pack(first)
        if not packed.isfinite().all():
            raise CostaError("the solver's first state holds NaN or infinite values")
        run = iterate(
            steps,
            packed,
            solver.max_iter,
            p=contraction.fixed_point(),
            anchor=contraction,
            xi=self.xi,
            start=self.start,
            watch=steps.accept,
        )
        self.eta, self.theta, self.distance, self.p = run.eta, run.theta, run.distance, p
        x = solver.get_output(steps.state)
        return (x, steps.metrics) if compute_metrics else x
