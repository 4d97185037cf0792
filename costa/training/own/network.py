"""The network to train: one of ours, a third party's, or the user's own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from costa.class_specs import built
from costa.denoisers.kinds import kind_named, kind_of
from costa.denoisers.loading import EARLIER, load_own, locate
from costa.denoisers.provenance import lineage, remember_origin
from costa.denoisers.storage import read_stored
from costa.errors import CostaError, first_line
from costa.evaluation.black_box import PYTHON, BlackBox


def _given(denoiser: Any, weights: str | None) -> Any:
    """`weights` are for the network that `denoiser` is or names."""
    if isinstance(denoiser, str | Path) and not str(denoiser).startswith(PYTHON):
        return BlackBox(str(denoiser), weights).load()
    network = BlackBox(denoiser).load() if isinstance(denoiser, str) else built(denoiser, "denoiser")
    if not isinstance(network, nn.Module):
        raise CostaError(f"denoiser must be a torch module or a name, not {type(network).__name__}")
    if weights:
        header, state = read_stored(locate(weights))
        try:
            network.load_state_dict(state)
        except RuntimeError as error:
            raise CostaError(f"{weights} does not fit the denoiser: {first_line(error)}") from error
        remember_origin(network, weights, header)
    return network


def network_to_train(
    denoiser: Any, kind: str, architectures: Mapping[str, Any], weights: str | None, grow_from: str | None
) -> tuple[Any, list[dict[str, Any]]]:
    """The network, and those that it descends from. `architectures` has one for each kind, or one for any under ""."""
    if kind not in architectures:
        kind_named(kind)  # refused even where the weights decide
    if grow_from and (weights or denoiser is not None):
        raise CostaError("weights brings its own architecture and grow_from takes the config's: set only one")
    if denoiser is not None:
        network = parent = _given(denoiser, weights)
    elif weights:
        network = parent = load_own(weights)
    else:
        parent = load_own(EARLIER.get(grow_from, grow_from)) if grow_from else None
        kind = kind_of(parent) or kind
        network = kind_named(kind).build(architectures[""] or architectures.get(kind))
        if grow_from:
            if not hasattr(network, "inherit"):
                raise CostaError(f"grow_from needs a compact denoiser, and {grow_from} is a {kind} one")
            network.inherit(parent)
    if not list(network.parameters()):
        raise CostaError(f"the denoiser, {type(network).__name__}, has no parameters to train")
    # Loaded networks come frozen. One that is frozen in part is meant to be.
    if not any(parameter.requires_grad for parameter in network.parameters()):
        network.requires_grad_()
    return network.train(), lineage(parent)
