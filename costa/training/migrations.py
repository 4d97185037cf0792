"""What earlier releases stored of a training run, in today's terms. Their weights need no change."""

import warnings
from typing import Any

from costa.checks import check_format_version
from costa.errors import CostaError

CONFIG_VERSION = 2


def upgraded_model(model: dict[str, Any]) -> dict[str, Any]:
    """The `model` section of a config, or the recipe in a file of weights."""
    model = dict(model)
    if architecture := model.pop("architecture", None):
        model[str(model.get("kind", "contractive"))] = architecture
    if parent := model.pop("grow_from", None):
        warnings.warn(f"grow_from is gone: a new run now trains {parent} at its own size", stacklevel=1)
        model["weights"] = parent
    if model.get("objective") == "restorer":
        warnings.warn("the objective restorer is gone: everything takes its place", stacklevel=1)
        model["objective"] = "everything"
    return model


def upgraded_config(config: dict[str, Any], name: str) -> dict[str, Any]:
    version = config.get("format_version") or 1
    if not isinstance(version, int):
        raise CostaError(f"{name} must have a whole number as its format_version")
    check_format_version(version, CONFIG_VERSION, name)
    if version == 1 and isinstance(config.get("model"), dict):
        config = config | {"model": upgraded_model(config["model"])}
    return config | {"format_version": CONFIG_VERSION}
