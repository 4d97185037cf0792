"""The command line of fit, validate and test, and the checkpoint that it means."""

import os
import re
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_info

from costa.config_files import find_config, load_config
from costa.denoisers.loading import locate
from costa.denoisers.storage import read_checked
from costa.errors import CostaError
from costa.evaluation.config_file import with_fractions
from costa.training.checkpoints import stored_job
from costa.training.run_folder import LAST, latest_checkpoint
from costa.training.signals import slurm_job

CONFIG_FLAGS = ("--config", "-c")
# These hold dicts of any depth. jsonargparse would drop the middle of a flag's key, and cannot replace such a dict.
FREE_FORM = re.compile(
    r"--model\.((?:physics|physics_generator|denoiser|loss|objective_options|architecture)(?:\.\w+)*)"
)


def _config(given: str, command: str) -> str:
    # jsonargparse also takes a config's text in place of its name, and a pipe can be read only once.
    if given == "-" or given.lstrip().startswith("{") or ": " in given or "\n" in given:
        return given
    path = find_config(given, command)
    if path.is_file():
        load_config(path)
    return str(path)


def spelled_out(arguments: list[str]) -> list[str]:
    """With shipped configs as paths, and 25/255 as a number."""
    result = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        key, equals, value = argument.partition("=") if argument.startswith("--") else ("", "", argument)
        if (key or previous) in CONFIG_FLAGS and value:
            value = _config(value, arguments[0])
        result.append(f"{key}{equals}{with_fractions(value)}")
    return result


def without_free_form(arguments: list[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """The other arguments, and the key and text of each flag that reaches into one of the model's dicts."""
    others, found, rest = [], [], iter(arguments)
    for argument in rest:
        flag, equals, value = argument.partition("=")
        if not (match := FREE_FORM.fullmatch(flag)):
            others.append(argument)
        elif equals or (value := next(rest, "")):
            found.append((match[1], value))
        else:
            raise CostaError(f"{flag} needs a value")
    return others, found


def with_entry(content: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    content = content if isinstance(content, dict) else {}
    return content | {keys[0]: with_entry(content.get(keys[0]), keys[1:], value)}


def _was_requeued(checkpoint: Path) -> bool:
    """SLURM runs a requeued job's command again as it was, whatever checkpoint that names."""
    if not SLURMEnvironment.detect():
        return False
    job, stopped = stored_job(checkpoint)
    return job == slurm_job() and (stopped or os.environ.get("SLURM_RESTART_COUNT", "0") != "0")


def checkpoint_to_resume(source: str | None, root: Path) -> str | None:
    latest = latest_checkpoint(root)
    if source == "last" and not latest:
        rank_zero_info(f"There is no {root / LAST} yet, so training starts from step 0")
        return None
    if source == "last" or (latest and _was_requeued(latest)):
        source = str(latest)
    if not source:
        return None
    path = locate(source)
    read_checked(path)
    if path.suffix == ".safetensors":
        raise CostaError(f"{source} holds no training state; start from it with --model.weights")
    return str(path)


def weights_to_score(source: str | None, root: Path, command: str) -> str:
    if source and source != "last":
        return source
    if not (latest := latest_checkpoint(root)):
        raise CostaError(f"nothing to {command}: there is no {root / LAST}; pass --ckpt_path or --model.weights")
    return str(latest)
