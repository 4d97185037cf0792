"""Algorithm 1, or `converge`, around a deepinv optimizer."""

import warnings
from pathlib import Path
from typing import Any, Self

import torch
from deepinv.models import Reconstructor
from deepinv.optim import BaseOptim
from deepinv.physics import Physics
from torch import Tensor

from costa.denoisers.loading import load_own
from costa.errors import CostaError
from costa.measurement.scaled import Noise
from costa.operators.adapter.stacked import Measurements, parts_of
from costa.operators.data_term import column
from costa.solvers.operators import Denoise
from costa.stabilizer.anchor import Anchor, move_to, stated_kappa
from costa.stabilizer.convergence import MAX_ITERATIONS, check_theta, settle
from costa.stabilizer.loop import Run, iterate
from costa.stabilizer.solver_state import (
    LEAST_POSITIVE,
    Packing,
    check_solver,
    first_state,
    last_step,
    needs_positive_images,
    resting_state,
    step_options,
    whole_physics,
)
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


class _Steps:
    """The solver's iterations as an operator on its packed state, with its backtracking and its stopping rule."""

    def __init__(
        self, solver: BaseOptim, state: State, packing: Packing, problem: tuple[Any, Physics], white: Tensor
    ) -> None:
        self.solver, self.state, self.packing, self.problem = solver, state, packing, problem
        self.previous, self.done, self.stuck = state, 0, False
        self.options = step_options(solver, *problem)
        self.least = LEAST_POSITIVE * white if needs_positive_images(solver) else None
        self.metrics: dict[str, list] | None = None
        self.clean: Tensor | None = None
        if solver.fixed_point.anderson_acceleration_config is not None:
            solver.fixed_point.init_anderson_acceleration(state)

    def holding(self, packed: Tensor) -> State:
        parts = self.packing.unpack(packed)
        if self.least is not None:  # p may be negative in places, and so may a blend with it
            parts[0] = torch.where(parts[0] > 0, parts[0], column(self.least, parts[0]))
        return self.state | {"est": (*parts, *self.state["est"][len(parts) :])}

    def __call__(self, packed: Tensor) -> Tensor:
        loop, self.previous = self.solver.fixed_point, self.state
        for _ in range(loop.backtracking_config.max_iter if loop.backtracking_config else 1):
            self.state = loop.single_iteration(self.holding(packed), self.done, *self.problem, **self.options)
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
        return self.packing.pack(last_step(self.solver, self.holding(packed), *self.problem, **self.options)["est"])

    def accept(self, packed: Tensor) -> bool:
        self.previous, self.state = self.state, self.holding(packed)
        if self.metrics is not None:
            self._price(max(self.solver.max_iter - 1, 0))
            self.metrics = self.solver.update_metrics_fn(self.metrics, self.previous, self.state, self.clean)
        return False


def _warn_if_held_back(theta: Tensor) -> None:
    """A blended step ends on the bound, so x is still there if one of the last steps was."""
    blended = theta > 0
    if ((blended.double().mean(0) > 0.5) & blended[-3:].any(0)).any():
        warnings.warn(
            "Algorithm 1 blended most steps, and the result is as far from p as its bound allows. That saves a solver "
            "that collapses, but holds back a good one: Stabilized(solver, converge=True) serves both",
            stacklevel=6,
        )


class Stabilized(Reconstructor):
    """A deepinv optimizer that cannot blow up. Call it as you would the optimizer: `model(y, physics)`.

    With `converge=True`, it converges, and a good solver loses nothing. Without, it is Algorithm 1: with ξ ≤ 1, the
    solver's state never moves away from the state that rests at the anchor's fixed point p, which may hold it back.
    After a call, `eta`, `theta` and `distance` are that run's traces, shaped (iterations, B), and `p` is its p.

    Args:
        solver: deepinv's PGD, HQS, ADMM, DRS, GD, FISTA, PDCP, DPIR, MLEM, MD, PMD or SIRT, also from `optim_builder`.
        noise: The standard deviation of the noise in y, or "auto" to estimate it.
        xi: The level ξ that η is held to. It must exceed the anchor's κ.
        anchor: A denoiser that states its `kappa`, or anything that `load_denoiser` makes one of.
        start: The first iteration that is blended. Before it, only NaN and Inf are replaced.
        converge: Run `costa.converge` on the solver's last step, in place of Algorithm 1. `converged` is then set.
        theta: With `converge`, holds θ at this value in [0, 1], which gives up the guarantee.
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
        theta: float | None = None,
        differentiable: bool = False,
    ) -> None:
        super().__init__()
        check_solver(solver)
        self.solver, self.noise, self.xi, self.start = solver, noise, xi, start
        self.converge, self.held_theta, self.differentiable = converge, theta, differentiable
        self.denoiser = load_own(anchor) if isinstance(anchor, str | Path) else anchor
        if not xi > (kappa := stated_kappa(self.denoiser)):
            raise CostaError(f"xi must exceed the anchor's kappa of {kappa:.4f}, not be {xi:g}")
        if start < 0:
            raise CostaError("start cannot be negative")
        if converge and (xi != 1 or start):
            raise CostaError("xi and start belong to Algorithm 1: leave them out with converge=True")
        check_theta(theta)
        if theta is not None and not converge:
            raise CostaError("Algorithm 1 chooses its own θ: theta needs converge=True")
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
        physics: Physics,
        init: Any = None,
        x_gt: Tensor | None = None,
        compute_metrics: bool = False,
        **kwargs: object,
    ) -> Any:
        """`init`, `x_gt` and `compute_metrics` are the solver's own. Its start also serves a nonlinear anchor."""
        if not isinstance(physics, Physics):
            raise CostaError(f"physics must be a deepinv Physics, not {type(physics).__name__}")
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            x, metrics = self._solve(y, physics, init, x_gt, compute_metrics)
        inputs = *self.parameters(), *torch.nn.ModuleList(self.solver.prior).parameters(), *parts_of(y)
        wanted = self._told_to_train or any(tensor.requires_grad for tensor in inputs)
        if wanted and torch.is_grad_enabled() and isinstance(x, Tensor) and not x.requires_grad:
            x = x.as_subclass(Unrecorded)
        return (x, metrics) if compute_metrics else x

    def _solve(
        self, y: Measurements, physics: Physics, init: Any, x_gt: Tensor | None, compute_metrics: bool
    ) -> tuple[Any, dict[str, list] | None]:
        solver = self.solver
        move_to(parts_of(y)[0].device, solver, *solver.prior)
        if init is None and solver.custom_init is None and not hasattr(physics, "A_adjoint"):
            raise CostaError("this physics has no A_adjoint for the solver to start from: pass init=, a first image")
        state = solver.init_iterate_fn(y, physics, init, cost_fn=solver.fixed_point.iterator.cost_fn)
        first = first_state(solver, state["est"])
        anchor = Anchor(self.denoiser, whole_physics(solver, physics, first[0]), y, noise=self.noise, init=first[0])
        p = anchor.fixed_point(differentiable=self.differentiable)
        contraction = _StateAnchor(anchor, solver, resting_state(solver, p, y, physics))
        kind = _RepeatedStep if self.converge else _Steps
        steps = kind(solver, state | {"est": first}, contraction.packing, (y, physics), anchor.unit)
        if compute_metrics:
            steps.metrics, steps.clean = solver.init_metrics_fn(steps.state, x_gt), x_gt
        packed, rest = contraction.packing.pack(first), contraction.fixed_point()
        if not packed.isfinite().all():
            raise CostaError("the solver's first state holds NaN or infinite values")
        run: Run
        if self.converge:
            risk = anchor.risk_estimate(p) if self.held_theta is None else None
            unpack = contraction.packing.unpack
            run = settle(
                steps,
                rest,
                None if init is None else packed,
                self.held_theta,
                max_iterations=max(solver.max_iter, MAX_ITERATIONS),
                differentiable=self.differentiable,
                white=anchor.unit,
                risk_ratio=risk and (lambda x, other: risk.ratio(unpack(x)[0], unpack(other)[0])),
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
            _warn_if_held_back(run.theta)
        self.eta, self.theta, self.distance, self.p = run.eta, run.theta, run.distance, p.detach()
        return solver.get_output(steps.state), steps.metrics
