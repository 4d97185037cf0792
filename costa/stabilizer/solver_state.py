"""The state of each deepinv optimizer, and what it is when the optimizer rests at a given image."""

import math
from typing import Any

import torch
from deepinv.optim import MLEM, BaseOptim, bregman, optim_iterators
from deepinv.physics import LinearPhysics, Physics
from torch import Tensor

from costa.errors import CostaError

# By the step itself, so that a subclass which changes it is not taken for its parent.
_KINDS = {
    optim_iterators.OptimIterator.forward: "image",  # PGD, HQS, DPIR and PMD
    optim_iterators.GDIteration.forward: "image",
    optim_iterators.MDIteration.forward: "image",
    optim_iterators.MLEMIteration.forward: "image",
    optim_iterators.SIRTIteration.forward: "image",
    optim_iterators.FISTAIteration.forward: "fista",
    optim_iterators.ADMMIteration.forward: "admm",
    optim_iterators.DRSIteration.forward: "drs",
    optim_iterators.CPIteration.forward: "primal-dual",
}
_KNOWN = "PGD, HQS, ADMM, DRS, GD, FISTA, PDCP, DPIR, MLEM, MD, PMD or SIRT"
# The least value that a solver for positive images is given, where white is 1. From 0 it could not come back.
LEAST_POSITIVE = 1e-4


def _kind(solver: BaseOptim) -> str | None:
    return _KINDS.get(type(solver.fixed_point.iterator).forward)


def check_solver(solver: object) -> None:
    other = "For a step of your own, use costa.stabilize"
    if not isinstance(solver, BaseOptim):
        raise CostaError(f"Stabilized wraps a deepinv optimizer ({_KNOWN}), not {type(solver).__name__}. {other}")
    if type(solver).forward not in (BaseOptim.forward, MLEM.forward) or _kind(solver) is None:
        name = f"{type(solver).__name__} with {type(solver.fixed_point.iterator).__name__}"
        raise CostaError(f"Stabilized does not know the state of {name}: it wraps {_KNOWN}. {other}")
    if solver.DEQ:
        raise CostaError("a DEQ solver ends with a step that Stabilized cannot bound: build it without DEQ")


def whole_physics(solver: BaseOptim, physics: Physics, x: Tensor) -> Physics:
    """What takes the solver's image x to y. A primal-dual solver may apply its data term to Kx."""
    params = solver.init_params_algo
    if _kind(solver) != "primal-dual" or solver.fixed_point.iterator.g_first or "K" not in params:
        return physics
    inner, adjoint = params["K"][0], params["K_adjoint"][0]
    if inner(x) is x:
        return physics
    return LinearPhysics(lambda x, **_: physics.A(inner(x)), lambda y, **_: adjoint(physics.A_adjoint(y)))


def needs_positive_images(solver: BaseOptim) -> bool:
    iterator = solver.fixed_point.iterator
    potential = getattr(iterator, "bregman_potential", None)
    entropies = bregman.BurgEntropy, bregman.NegEntropy
    return isinstance(iterator, optim_iterators.MLEMIteration) or isinstance(potential, entropies)


def step_options(solver: BaseOptim, y: Any, physics: Physics) -> dict[str, Tensor]:
    """What the solver's own `forward` works out once, and passes to each step."""
    is_mlem = isinstance(solver.fixed_point.iterator, optim_iterators.MLEMIteration)
    return {"sensitivity": physics.A_adjoint(torch.ones_like(y))} if is_mlem else {}


def last_step(solver: BaseOptim, state: dict[str, Any], y: Any, physics: Physics, **options: Tensor) -> dict[str, Any]:
    """The solver's last iteration, with no backtracking or acceleration: one operator, whenever it is called."""
    last = max(solver.max_iter - 1, 0)
    terms = solver.update_data_fidelity_fn(last), solver.update_prior_fn(last), _last_parameters(solver)
    return solver.fixed_point.iterator(state, *terms, y, physics, **options)


def _last_parameters(solver: BaseOptim) -> dict[str, Any]:
    return solver.update_params_fn(max(solver.max_iter - 1, 0))


def _slope(solver: BaseOptim, x: Tensor, y: Any, physics: Physics) -> Tensor:
    try:
        return solver.data_fidelity[-1].grad(x.clone(), y, physics).nan_to_num(0, 0, 0)
    except (NotImplementedError, RuntimeError):  # a constraint has no gradient; any centre gives a bound
        return torch.zeros_like(x)


def first_state(solver: BaseOptim, given: Any) -> tuple[Tensor, ...]:
    """ADMM and DRS replace a second entry of the wrong shape in their first step. Here it is done before."""
    kind, entries = _kind(solver), tuple(given)
    if len(entries) < (needed := {"image": 1, "primal-dual": 3}.get(kind or "", 2)):
        raise CostaError(f"this solver's init must be a tuple of {needed} tensors, not of {len(entries)}")
    if kind in ("admm", "drs") and entries[1].shape != entries[0].shape:
        return entries[0], torch.zeros_like(entries[0]) if kind == "admm" else entries[0]
    return entries


def resting_state(solver: BaseOptim, p: Tensor, y: Any, physics: Physics) -> list[Tensor]:
    """The entries of X["est"] that the next step reads, as they are when the data step leaves the image at p.

    Any further entry is scratch, which each step overwrites.
    """
    params, g_first = _last_parameters(solver), solver.fixed_point.iterator.g_first
    match kind := _kind(solver):
        case "fista":
            return [p, p]
        case "admm" | "drs":
            push = (-1 if g_first else 1) * params["stepsize"] * _slope(solver, p, y, physics)
            return [p, -push if kind == "admm" else p + push]
        case "primal-dual":
            mapped = params["K"](p) if "K" in params else p
            if not g_first:
                return [p, p, _slope(solver, mapped, y, physics)]
            # Only Kᵀu is known, unless K is the identity.
            return [p, p, -_slope(solver, p, y, physics) if mapped is p else torch.zeros_like(mapped)]
    return [p]


class Packing:
    """Between the tensors of a state and one (B, N) tensor, which is what the stabilizer's loop bounds."""

    def __init__(self, solver: BaseOptim, like: list[Tensor]) -> None:
        self.shapes = [part.shape for part in like]
        self.weights: list[Any] = [1.0] * len(like)
        if _kind(solver) == "primal-dual":  # the two steps say what a unit of the dual variable is worth
            params = _last_parameters(solver)
            self.weights[2] = (params["stepsize"] / params["stepsize_dual"]) ** 0.5

    def pack(self, parts: Any) -> Tensor:
        parts = list(parts)[: len(self.shapes)]
        if (shapes := [getattr(part, "shape", None) for part in parts]) != self.shapes:
            raise CostaError(f"the solver's state must be tensors shaped {self.shapes}, not {shapes}")
        return torch.cat([(weight * part).flatten(1) for part, weight in zip(parts, self.weights, strict=True)], dim=1)

    def unpack(self, packed: Tensor) -> list[Tensor]:
        parts = packed.split([math.prod(shape[1:]) for shape in self.shapes], dim=1)
        return [
            (part.reshape(shape) / weight).contiguous()
            for part, shape, weight in zip(parts, self.shapes, self.weights, strict=True)
        ]
