"""The network to train: one of ours, a third party's, or the user's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from costa.class_specs import built
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.step import Backend
from costa.denoisers.kinds import kind_named
from costa.denoisers.loading import load_own, locate
from costa.denoisers.provenance import remember_origin
from costa.denoisers.storage import read_stored
from costa.errors import CostaError, first_line
from costa.evaluation.black_box import PYTHON, BlackBox
from costa.typed_settings import as_settings


@dataclass(frozen=True)
class Network:
    """What is trained.

    Args:
        weights: Start from these weights (a shipped name, a file or an address), with their architecture.
        denoiser: Train this network: a torch module, or a name such as dncnn. `weights` are then its weights.
        backend: How a contractive denoiser is computed.
    """

    weights: str | None = None
    denoiser: Any = None
    backend: Backend = "auto"

    def build(self, kind: str, architectures: Mapping[str, Any]) -> Any:
        """Without weights or a denoiser, a new network of this kind. `architectures` may hold one for each kind."""
        ours = kind_named(kind)
        configs = {name: as_settings(kind_named(name).config, each, name) for name, each in architectures.items()}
        if self.denoiser is not None:
            network = self._given()
        elif self.weights:
            network = load_own(self.weights)
        else:
            network = ours.network(configs.get(kind) or ours.config())
        if not list(network.parameters()):
            raise CostaError(f"the denoiser, {type(network).__name__}, has no parameters to train")
        # Loaded networks come frozen. One that is frozen in part is meant to be.
        if not any(parameter.requires_grad for parameter in network.parameters()):
            network.requires_grad_()
        if isinstance(network, ContractiveDenoiser):
            network.backend = self.backend
        return network.train()

    def _given(self) -> nn.Module:
        is_name = isinstance(self.denoiser, str)
        if is_name and not self.denoiser.startswith(PYTHON):
            return BlackBox(self.denoiser, self.weights).load()
        network = BlackBox(self.denoiser).load() if is_name else built(self.denoiser, "denoiser")
        if not isinstance(network, nn.Module):
            raise CostaError(f"denoiser must be a torch module or a name, not {type(network).__name__}")
        if self.weights:
            header, state = read_stored(locate(self.weights))
            try:
                network.load_state_dict(state)
            except RuntimeError as error:
                raise CostaError(f"{self.weights} does not fit the denoiser: {first_line(error)}") from error
            remember_origin(network, self.weights, header)
        return network
