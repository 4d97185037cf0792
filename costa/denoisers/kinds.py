"""Our networks, found by their folders and imported when they are asked for.

A kind is a folder here whose `kind.py` sets `KIND = Kind(Config, Network)`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, TypeAlias

from costa.errors import CostaError

# An nn.Module with a `config`. What else it has depends on its kind.
OwnDenoiser: TypeAlias = Any
OptimizerName = Literal["adam", "adamw", "muon"]


@dataclass(frozen=True)
class Kind:
    """What storage and training must know of a network.

    Args:
        config: A frozen dataclass of primitives and tuples, with defaults.
        network: Builds the nn.Module from a config, which it keeps as `config`.
        optimizer: The one that suits it.
        weight_decay: That of AdamW and Muon.
    """

    config: type[Any]
    network: Callable[[Any], OwnDenoiser]
    optimizer: OptimizerName = "adam"
    weight_decay: float = 0.02


def kind_names() -> list[str]:
    return sorted(file.parent.name for file in Path(__file__).parent.glob("*/kind.py"))


def kind_named(name: str) -> Kind:
    if name not in kind_names():
        raise CostaError(f"unknown kind {name!r}; choose from {', '.join(kind_names())}")
    return import_module(f"{__package__}.{name}.kind").KIND


def kind_of(network: object) -> str | None:
    """None for a network that is not ours."""
    home = type(getattr(network, "config", None)).__module__
    return home.split(".")[2] if home.startswith(f"{__package__}.") else None
