"""What a file records of how its weights were trained and scored. Reading it back never runs a stranger's code."""

from collections.abc import Mapping
from typing import Any

from deepinv import physics
from deepinv.physics import generator

from costa.class_specs import array_files, leaves
from costa.denoisers.loading import SHIPPED
from costa.training.migrations import upgraded_model
from costa.training.own.losses import NAMED

OF_THE_PHYSICS = ("physics", "physics_generator", "noise", "tabulate")
VALIDATED_WITH = (
    "data.validation",
    "data.validation_crop",
    "data.resize",
    "data.patch_size",
    "trainer.limit_val_batches",
)
# The arguments that can name code or a file, with the names that a recipe may hold.
NAMES = {"loss": NAMED, "anchor": SHIPPED, "denoiser": (), "weights": ()}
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


def _is_whole(given: Any) -> bool:
    """A dict that names no class changes only the entries that it holds."""
    return not isinstance(given, Mapping) or "class_path" in given


def _merged(recorded: Any, given: Any) -> Any:
    if _is_whole(given) or not isinstance(recorded, Mapping):
        return given
    return {**recorded, **{key: _merged(recorded.get(key), value) for key, value in given.items()}}


def with_recipe(given: Mapping[str, Any], header: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The `given` arguments over those that a file records; and the names of those that it lacks and needs."""
    recorded, refused = split_recipe(upgraded_model(header.get("recipe", {})))
    missing = [str(key) for key in (*header.get("unrecorded", []), *refused) if str(key) not in given]
    physics = given.get("physics", {})
    is_another = "physics" in recorded and _is_whole(physics)
    if is_another or physics is None or "physics" in missing:
        recorded = {key: value for key, value in recorded.items() if key not in OF_THE_PHYSICS}
    if given.get("objective", recorded.get("objective")) != recorded.get("objective"):
        recorded.pop("objective_options", None)
    return _merged(recorded, given), missing
