"""The settings of `validate` and `test`: those that the weights record, where no config or flag gives others."""

import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.utilities import rank_zero_only

from costa.datasets.locate import find_file, find_images
from costa.denoisers.loading import locate
from costa.denoisers.storage import read_stored
from costa.errors import CostaError
from costa.training.measurement_files import is_measurements
from costa.training.recipe import VALIDATED_WITH, with_recipe
from costa.training.run_folder import LAST, latest_checkpoint
from costa.training.task import Task

# The default of the keys below, which tells that the user gave none.
AUTOMATIC = "automatic"
MODEL_KEYS = (*(field.name for field in fields(Task)), "sigmas", "grey_fraction", "anchor")
# It takes a minute on a CPU.
QUICK_EVALUATION = {"evaluation.images": "CBSD10", "evaluation.crop": 96, "evaluation.iterations": 100}
AUTOMATIC_KEYS = (*(f"model.{key}" for key in MODEL_KEYS), *VALIDATED_WITH, *QUICK_EVALUATION)


@rank_zero_only
def _warn(message: str) -> None:
    print(f"costa: warning: {message}", file=sys.stderr)


def _weights(config: Namespace, command: str) -> str:
    source, root = config.ckpt_path or config.model.weights, Path(config.trainer.default_root_dir or ".")
    if source and source != "last":
        return source
    if not (latest := latest_checkpoint(root)):
        raise CostaError(f"nothing to {command}: there is no {root / LAST}; pass --ckpt_path or --model.weights")
    return str(latest)


def _why_absent(name: str, root: str | None) -> CostaError | None:
    try:
        find_file(name) if is_measurements(name) else find_images(name, Path(root).expanduser() if root else None)
    except CostaError as error:
        return error
    return None


def complete(config: Namespace, command: str, defaults: dict[str, Any]) -> None:
    """Replaces each AUTOMATIC in `config`. `defaults` are those of `fit`."""
    config.model.weights, config.ckpt_path = _weights(config, command), None
    header = read_stored(locate(config.model.weights))[0]
    given = {key: config.model[key] for key in MODEL_KEYS if config.model[key] != AUTOMATIC}
    model, missing = with_recipe(given, header)
    missing = [key for key in missing if key in MODEL_KEYS]
    for key in MODEL_KEYS:
        config.model[key] = model.get(key, defaults[f"model.{key}"])

    found = dict(header.get("validation", {}))
    is_used = command == "validate" and config.data.validation == AUTOMATIC
    if is_used and "data.validation" in found and _why_absent(str(found["data.validation"]), config.data.root):
        missing.append(f"validation set, {found.pop('data.validation')}")
    if missing and header.get("metrics"):
        _warn(f"these weights were validated with their own {' and '.join(missing)}, so the figures will differ")

    found = {key: found[key] for key in VALIDATED_WITH if key in found}
    if config.evaluation.images == AUTOMATIC:
        found |= QUICK_EVALUATION
    for key in (*VALIDATED_WITH, *QUICK_EVALUATION):
        if config[key] == AUTOMATIC:
            config[key] = found.get(key, defaults[key])

    if config.evaluation.images is None:
        _warn("no PnP evaluation: evaluation.images is null")
    elif config.evaluation.images == "CBSD10" and (error := _why_absent("CBSD10", config.data.root)):
        _warn(f"no PnP evaluation: {error}")  # the other scores are still worth having
        config.evaluation.images = None
