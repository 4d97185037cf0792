"""Our denoisers on disk: Lightning checkpoints and exported safetensors. Neither can run code when opened."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from costa.atomic import atomic_path
from costa.checks import check_format_version
from costa.denoisers.kinds import OwnDenoiser, kind_named, kind_of
from costa.errors import CostaError

# Versions 1 and 2 lack some fields of a config, and mean their defaults.
FORMAT_VERSION = 3
HEADER_KEY = "costa"
HEADER_FORMS: dict[str, type] = dict.fromkeys(("config", "metrics", "recipe", "validation"), dict)
HEADER_FORMS |= dict.fromkeys(("data", "parents", "unrecorded"), list)
CHECKPOINT_PREFIX = "denoiser."
# The kinds of networks that are not ours: one that `load_denoiser` can build by its name, and any other.
THIRD_PARTY, USERS_OWN = "third_party", "users_own"

Header = dict[str, Any]


def describe(denoiser: OwnDenoiser, **extra: Any) -> Header:
    """Everything but the weights, in primitives."""
    if kind := kind_of(denoiser):
        config = asdict(denoiser.config)
    elif name := getattr(denoiser, "pretrained_name", None):
        kind, config = THIRD_PARTY, {"name": name}
    else:
        kind, config = USERS_OWN, {"class": type(denoiser).__name__}
    header = {"format_version": FORMAT_VERSION, "kind": kind, "config": config, **extra}
    return json.loads(json.dumps(header))


def save_state(state: dict[str, Tensor], header: Header, path: Path) -> None:
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format) for name, tensor in state.items()
    }
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(header)}))


def save_weights(denoiser: OwnDenoiser, path: Path, **extra: Any) -> None:
    save_state(denoiser.state_dict(), describe(denoiser, **extra), path)


def _read(path: Path) -> tuple[Any, dict[str, Tensor]]:
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    if is_safetensors:
        with safetensors.safe_open(path, "pt") as opened:
            header = json.loads((opened.metadata() or {}).get(HEADER_KEY, "null"))
            return header, {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    if not isinstance(checkpoint, dict) or HEADER_KEY not in checkpoint:
        return None, {}
    state = [item for item in checkpoint["state_dict"].items() if item[0].startswith(CHECKPOINT_PREFIX)]
    return checkpoint[HEADER_KEY], {name.removeprefix(CHECKPOINT_PREFIX): tensor for name, tensor in state}


def _build(header: Header, state: dict[str, Tensor]) -> OwnDenoiser:
    # Initial weights are about to be replaced; drawing them must not move the caller's random state.
    with torch.random.fork_rng(devices=[]):
        if header["kind"] == THIRD_PARTY:
            from costa.denoisers.third_party.pretrained import build_pretrained  # imports deepinv

            return build_pretrained(header["config"]["name"], state)
        kind = kind_named(header["kind"])
        config = {key: tuple(value) if isinstance(value, list) else value for key, value in header["config"].items()}
        denoiser = kind.network(kind.config(**config))
        denoiser.load_state_dict(state)
        return denoiser


def read_stored(path: Path) -> tuple[Header, dict[str, Tensor]]:
    """The header and the weights of any file of ours, also of one that holds a user's own network."""
    if not path.is_file():
        raise CostaError(f"{path} is not a file")
    try:
        header, state = _read(path)
    except Exception as error:  # torch.load has a different error for each way of being broken
        raise CostaError(f"cannot read {path}: it is truncated, corrupt, or holds more than weights") from error
    if not isinstance(header, dict) or not isinstance(version := header.get("format_version"), int):
        raise CostaError(
            f"{path} was not written by costa; for other weights, name their architecture too, "
            'as in load_denoiser("dncnn", weights=FILE)'
        )
    check_format_version(version, FORMAT_VERSION, str(path))
    if not all(isinstance(header.get(key, form()), form) for key, form in HEADER_FORMS.items()):
        raise CostaError(f"{path} is damaged: its header is not as costa writes it")
    for name, tensor in state.items():
        if not tensor.isfinite().all():
            raise CostaError(f"{path} holds NaN or infinite values in {name}")
    return header, state


def read_checked(path: Path) -> tuple[Header, dict[str, Tensor], OwnDenoiser | None]:
    """As `read_stored`, with the network if it can be built from the file."""
    header, state = read_stored(path)
    try:
        return header, state, None if header.get("kind") == USERS_OWN else _build(header, state)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise CostaError(f"{path} is damaged: its weights do not fit its configuration") from error


def read_denoiser(path: Path) -> tuple[OwnDenoiser, Header]:
    header, _, denoiser = read_checked(path)
    if denoiser is None:
        raise CostaError(
            f"{path} holds the weights of your own network, and not its code: "
            "open it with DenoiserTraining.load_from_checkpoint(FILE, denoiser=network), or name it as model.denoiser"
        )
    return denoiser, header
