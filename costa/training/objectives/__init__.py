"""What a denoiser can be trained for. Each objective is one file."""

from importlib import import_module
from typing import Literal

from costa.errors import CostaError
from costa.training.objectives.objective import Objective

ObjectiveName = Literal["denoising", "fixed_point", "schedule", "restorer"]
# The module of the same name holds each class, and is imported when it is asked for.
OBJECTIVES = {
    "denoising": "Denoising",
    "fixed_point": "FixedPoint",
    "schedule": "ThroughSchedule",
    "restorer": "RealProblems",
}


def objective_class(name: str) -> type[Objective]:
    if name not in OBJECTIVES:
        raise CostaError(f"unknown objective {name!r}; choose from {', '.join(OBJECTIVES)}")
    return getattr(import_module(f"{__name__}.{name}"), OBJECTIVES[name])
