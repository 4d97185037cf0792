"""What a file records of how its weights were trained and scored. Reading it back never runs a stranger's code."""

from collections.abc import Mapping
from typing import Any

from deepinv import physics
from deepinv.physics import generator

from costa.class_specs import array_files, leaves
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
NAMES = {"loss": NAMED, "anchor": SHIPPED, "denoiser": ()}
# A file can only choose among these, which are imported already. They compute, and open no file.
PHYSICS_CLASSES = {
    f"{home}.{name}"
    for package in (physics, generator)
    for name, member in vars(package).items()
    if isinstance(member, type)
    and issubclass(member, (physics.Physics, physics.NoiseModel, generator.PhysicsGenerator))
    for home in (package.__name__, member.__module__)
}


def _is_plain(key: str, leaf: Any) -> bool:
    """A number, a word, or one of deepinv's physics: neither a file nor other code."""
    if key == "class_path":
        return isinstance(leaf, str) and leaf in PHYSICS_CLASSES
    return isinstance(leaf, int | float | None) or (isinstance(leaf, str) and not array_files(leaf))


def _is_portable(key: str, value: Any) -> bool:
    if value is None:
        return True
    if key in NAMES:
        return isinstance(value, str) and value in NAMES[key]
    if key in ("physics", "physics_generator"):
        return isinstance(value, Mapping) and all(_is_plain(*each) for each in leaves(value))
    return all(name != "class_path" for name, _ in leaves(value))


def split_recipe(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The arguments that mean the same on any machine and name only deepinv's physics; and the names of the others."""
    kept = {key: value for key, value in arguments.items() if _is_portable(key, value)}
    return kept, [key for key in arguments if key not in kept]


def recorded(header: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The same for a file: the arguments of its validation, and those that its user must give again."""
    recipe = header.get("recipe", {})
    kept, refused = split_recipe({key: recipe[key] for key in SCORED_WITH if key in recipe})
    return kept, [*header.get("unrecorded", []), *refused]
