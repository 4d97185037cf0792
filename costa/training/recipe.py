"""What a file records of how its weights were trained and scored. Reading it back never runs a stranger's code."""

from collections.abc import Mapping
from typing import Any

from deepinv.physics import NoiseModel, Physics
from deepinv.physics.generator import PhysicsGenerator

from costa.class_specs import array_files, leaves, named_class
from costa.denoisers.loading import SHIPPED
from costa.training.own.losses import NAMED

# The arguments of DenoiserTraining that decide its validation figures.
OF_THE_PHYSICS = ("physics", "physics_generator", "noise", "tabulate")
SCORED_WITH = ("objective", "objective_options", "sigmas", "grey_fraction", "anchor", *OF_THE_PHYSICS)
VALIDATED_WITH = (
    "data.validation",
    "data.validation_crop",
    "data.resize",
    "data.patch_size",
    "trainer.limit_val_batches",
)
# The arguments that can name code or a file, and what stands in for one that cannot be recorded.
FALLBACKS = {"physics": None, "physics_generator": None, "denoiser": None, "loss": "mse", "anchor": "anchor"}


def _is_deepinvs(path: Any) -> bool:
    if not str(path).startswith("deepinv.physics."):
        return False
    found = named_class(path, "the recorded physics")
    return isinstance(found, type) and issubclass(found, Physics | NoiseModel | PhysicsGenerator)


def _is_portable(key: str, value: Any) -> bool:
    if key not in FALLBACKS or value is None:
        return True
    if isinstance(value, str):
        return value in {"loss": NAMED, "anchor": SHIPPED}.get(key, ())
    if not key.startswith("physics") or not isinstance(value, Mapping) or array_files(value):
        return False
    plain = all(isinstance(leaf, str | int | float | None) for _, leaf in leaves(value))
    return plain and all(_is_deepinvs(leaf) for name, leaf in leaves(value) if name == "class_path")


def split_recipe(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The arguments that mean the same on any machine and name only deepinv's physics; and the names of the others."""
    kept = {key: value for key, value in arguments.items() if _is_portable(key, value)}
    return kept, [key for key in arguments if key not in kept]


def recorded(header: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The same for a file: the arguments of its validation, and those that its user must give again."""
    recipe = header.get("recipe", {})
    kept, refused = split_recipe({key: recipe[key] for key in SCORED_WITH if key in recipe})
    return kept, [*header.get("unrecorded", []), *refused]
