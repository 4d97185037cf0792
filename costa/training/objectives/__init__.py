"""What a denoiser can be trained for. Each objective is one file here, and has that file's name."""

from importlib import import_module
from inspect import isabstract
from pathlib import Path

from costa.errors import CostaError
from costa.training.objectives.objective import Objective

BASES = ("objective", "reconstruction")


def objective_names() -> list[str]:
    return sorted(file.stem for file in Path(__file__).parent.glob("[a-z]*.py") if file.stem not in BASES)


def objective_class(name: str) -> type[Objective]:
    if name not in objective_names():
        raise CostaError(f"unknown objective {name!r}; choose from {', '.join(objective_names())}")
    module = import_module(f"{__name__}.{name}")
    defined = (each for each in vars(module).values() if isinstance(each, type) and each.__module__ == module.__name__)
    return next(each for each in defined if issubclass(each, Objective) and not isabstract(each))
