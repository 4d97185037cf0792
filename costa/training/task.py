"""Which objective a network is trained for, and on which physics."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

from costa.denoisers.kinds import kind_of
from costa.errors import CostaError
from costa.simulation.own_physics import OwnPhysics
from costa.training.objectives import objective_class
from costa.training.objectives.objective import OTHER, Objective, Settings
from costa.training.objectives.reconstruction import Reconstruction
from costa.training.own.parts import is_contractive, with_sigma
from costa.training.own.problem import OnOwnPhysics
from costa.typed_settings import as_settings


@dataclass(frozen=True)
class Task:
    """What the network is trained for.

    Args:
        objective: What the loss is taken of: a file of costa.training.objectives. By default denoising, and with a
            physics fixed_point for a contractive denoiser and schedule for any other.
        objective_options: The objective's own settings.
        physics: Train on this deepinv linear physics, or on those of a generator, a function or an iterator.
        physics_generator: A deepinv generator, which draws the parameters of `physics` for each image.
        noise: The noise level of y, if the physics has no Gaussian noise model. Without any model, it is also added.
        tabulate: Turn the physics into a sparse matrix first, which is faster for a projector on small images.
    """

    objective: str | None = None
    objective_options: Any = None
    physics: Any = None
    physics_generator: Any = None
    noise: float | None = None
    tabulate: bool = False

    def __post_init__(self) -> None:
        if self.physics is None and (self.physics_generator is not None or self.noise is not None or self.tabulate):
            raise CostaError("physics_generator, noise and tabulate need a physics")
        if self.noise is not None and not 0 <= self.noise < inf:
            raise CostaError(f"noise must be 0 or more, not {self.noise:g}")

    def objective_name(self, denoiser: object) -> str:
        on_a_physics = "fixed_point" if is_contractive(denoiser) else "schedule"
        return self.objective or ("denoising" if self.physics is None else on_a_physics)

    def build(self, denoiser: Any, settings: Settings) -> Objective:
        name, kind = self.objective_name(denoiser), kind_of(denoiser)
        chosen = objective_class(name)
        if (kind or OTHER) not in chosen.kinds:
            raise CostaError(f"the {name} objective is for {' and '.join(chosen.kinds)} denoisers")
        options = as_settings(chosen.Options, self.objective_options, "objective_options")
        objective = chosen(denoiser if kind else with_sigma(denoiser), replace(settings, options=options))
        if self.physics is None:
            if objective.losses.needs_physics:
                raise CostaError("this loss reads the measurements, so it needs a physics, if only deepinv's Denoising")
            return objective
        if not isinstance(objective, Reconstruction):
            raise CostaError(f"the {name} objective takes no physics; fixed_point, schedule and converged do")
        return OnOwnPhysics(objective, OwnPhysics(self.physics, self.physics_generator, self.noise, self.tabulate))
