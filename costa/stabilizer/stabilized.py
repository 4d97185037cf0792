"""Algorithm 1, or `converge`, around a deepinv optimizer."""

from pathlib import Path
from typing import Any, Self

import torch
from deepinv.models import Reconstructor
from deepinv.optim import BaseOptim
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.denoisers.loading import load_own
from costa.errors import CostaError
from costa.measurement.scaled import Noise
from costa.operators.adapter.stacked import Measurements, parts_of
from costa.solvers.operators import Denoise
from costa.stabilizer.anchor import Anchor, stated_kappa
from costa.stabilizer.convergence import MAX_ITERATIONS, settle
from costa.stabilizer.loop import Run, iterate
from costa.stabilizer.solver_state import Packing, check_solver, first_state, last_step, resting_state, whole_physics
from costa.stabilizer.unrecorded import Unrecorded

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

    def fits_noise(self, x: Tensor, rest: Tensor) -> Tensor:
        images = (self.packing.unpack(each)[0] for each in (x, rest))
        return self.anchor.fits_noise(*images).view(-1, *[1] * (x.ndim - 1))


class _Steps:
    """The solver's iterations as an operator on its packed state, with its backtracking and its stopping rule."""

    def __init__(self, solver: BaseOptim, state: State, packing: Packing, problem: tuple[Any, LinearPhysics]) -> None:
        self.solver, self.state, self.packing, self.problem = solver, state, packing, problem
        self.previous, self.done, self.stuck = state, 0, False
        self.metrics: dict[str, list] | None = None
        self.clean: Tensor | None = None
        if solver.fixed_point.anderson_acceleration_config is not None:
            solver.fixed_point.init_anderson_acceleration(state)

    def holding(self, packed: Tensor) -> State:
        parts = self.packing.unpack(packed)
        return self.state | {"est": (*parts, *self.state["est"][len(parts) :])}

    def __call__(self, packed: Tensor) -> Tensor:
        loop, self.previous = self.solver.fixed_point, self.state
        for _ in range(loop.backtracking_config.max_iter if loop.backtracking_config else 1):
            self.state = loop.single_iteration(self.holding(packed), self.done, *self.problem)
            if loop.backtracking_check:
                break
        self.stuck = not loop.backtracking_check
        return self.packing.pack(self.state["est"])

    def _price(self, k: int) -> None:
        solver = self.solver
        if self.state.get("cost") is not None:
            terms = solver.update_data_fidelity_fn(k), solver.update_prior_fn(k), solver.update_params_fn(k)
            self.state["cost"] = solver.fixed_point.iterator.cost_fn(self.state["est"][0], *terms, *self.problem)

    def accept(self, packed: Tensor) -> bool:
        """Takes over the state that the stabilizer chose. True if the solver would stop there."""
        solver, k, proposed = self.solver, self.done, self.state
        self.state, self.done = self.holding(packed), k + 1
        if not torch.equal(proposed["est"][0], self.state["est"][0]):
            self._price(k)
        if self.stuck:
            return True
        self.metrics = solver.update_metrics_fn(self.metrics, self.previous, self.state, self.clean)
        return solver.fixed_point.early_stop and k > 1 and solver.check_conv_fn(k, self.previous, self.state)


class _RepeatedStep(_Steps):
    """The solver's last iteration, over and over. `converge` says when to stop."""

    def __call__(self, packed: Tensor) -> Tensor:
        return self.packing.pack(last_step(self.solver, self.holding(packed), *self.problem)["est"])

    def accept(self, packed: Tensor) -> bool:
        self.previous, self.state = self.state, self.holding(packed)
        if self.metrics is not None:
            self._price(max(self.solver.max_iter - 1, 0))
            self.metrics = self.solver.update_metrics_fn(self.metrics, self.previous, self.state, self.clean)
        return False


class Stabilized(Reconstructor):
    """A deepinv optimizer that cannot blow up. Call it as you would the optimizer: `model(y, physics)`.

    With ξ ≤ 1, the solver's state never moves away from the state that rests at the anchor's fixed point p.
    After a call, `eta`, `theta` and `distance` are that run's traces, shaped (iterations, B), and `p` is its p.

    Args:
        solver: deepinv's PGD, HQS, ADMM, DRS, GD, FISTA, PDCP or DPIR, or the same from `optim_builder`.
        noise: The standard deviation of the noise in y, or "auto" to estimate it.
        xi: The level ξ that η is held to. It must exceed the anchor's κ.
        anchor: A denoiser that states its `kappa`, or anything that `load_denoiser` makes one of.
        start: The first iteration that is blended. Before it, only NaN and Inf are replaced.
        converge: Run `costa.converge` on the solver's last step, in place of Algorithm 1. `converged` is then set.
        differentiable: With `converge`, pass gradients to the solver, the anchor and y, so that it can be trained.
    """

    def __init__(
        self,
        solver: BaseOptim,
        noise: Noise = "auto",
        xi: float = 1.0,
        *,
        anchor: str | Path | Denoise = "anchor",
        start: int = 0,
        converge: bool = False,
        differentiable: bool = False,
    ) -> None:
        super().__init__()
        check_solver(solver)
        self.solver, self.noise, self.xi, self.start = solver, noise, xi, start
        self.converge, self.differentiable = converge, differentiable
        self.denoiser = load_own(anchor) if isinstance(anchor, str | Path) else anchor
        if not xi > (kappa := stated_kappa(self.denoiser)):
            raise CostaError(f"xi must exceed the anchor's kappa of {kappa:.4f}, not be {xi:g}")
        if start < 0:
            raise CostaError("start cannot be negative")
        if converge and (xi != 1 or start):
            raise CostaError("xi and start belong to Algorithm 1: leave them out with converge=True")
        if differentiable and not converge:
            raise CostaError("Algorithm 1 records no gradients: differentiable=True needs converge=True")
        self.eta: Tensor | None = None
        self.theta: Tensor | None = None
        self.distance: Tensor | None = None
        self.p: Tensor | None = None
        self.converged: Tensor | None = None
        self._told_to_train = False  # a new module is in training mode too, unasked
        if differentiable and not solver.unfold:  # deepinv then hides its priors from `parameters()`
            self.priors = torch.nn.ModuleList(solver.prior)

    def train(self, mode: bool = True) -> Self:
        self._told_to_train = mode
        return super().train(mode)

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
        if not isinstance(physics, LinearPhysics):
            raise CostaError(f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}")
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            x, metrics = self._solve(y, physics, init, x_gt, compute_metrics)
        inputs = *self.parameters(), *torch.nn.ModuleList(self.solver.prior).parameters(), *parts_of(y)
        wanted = self._told_to_train or any(tensor.requires_grad for tensor in inputs)
        if wanted and torch.is_grad_enabled() and isinstance(x, Tensor) and not x.requires_grad:
            x = x.as_subclass(Unrecorded)
        return (x, metrics) if compute_metrics else x

    def _solve(
        self, y: Measurements, physics: LinearPhysics, init: Any, x_gt: Tensor | None, compute_metrics: bool
    ) -> tuple[Any, dict[str, list] | None]:
        solver = self.solver
        state = solver.init_iterate_fn(y, physics, init, cost_fn=solver.fixed_point.iterator.cost_fn)
        first = first_state(solver, state["est"])
        if isinstance(self.denoiser, torch.nn.Module):
            self.denoiser.to(first[0].device)
        anchor = Anchor(self.denoiser, whole_physics(solver, physics, first[0]), y, noise=self.noise)
        p = anchor.fixed_point(differentiable=self.differentiable)
        contraction = _StateAnchor(anchor, solver, resting_state(solver, p, y, physics))
        kind = _RepeatedStep if self.converge else _Steps
        steps = kind(solver, state | {"est": first}, contraction.packing, (y, physics))
        if compute_metrics:
            steps.metrics, steps.clean = solver.init_metrics_fn(steps.state, x_gt), x_gt
        packed, rest = contraction.packing.pack(first), contraction.fixed_point()
        if not packed.isfinite().all():
            raise CostaError("the solver's first state holds NaN or infinite values")
        run: Run
        if self.converge:
            run = settle(
                steps,
                rest,
                None if init is None else packed,
                max_iterations=max(solver.max_iter, MAX_ITERATIONS),
                differentiable=self.differentiable,
                white=anchor.unit,
                fits_noise=contraction.fits_noise,
                watch=steps.accept,
            )
            self.converged, steps.state = run.converged, steps.holding(run.x)
        else:
            run = iterate(
                steps,
                packed,
                solver.max_iter,
                p=rest,
                anchor=contraction,
                xi=self.xi,
                start=self.start,
                watch=steps.accept,
            )
        self.eta, self.theta, self.distance, self.p = run.eta, run.theta, run.distance, p.detach()
        return solver.get_output(steps.state), steps.metrics
