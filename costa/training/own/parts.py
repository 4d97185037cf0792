"""A user's own network and module, as training and its evaluation need them."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from costa.denoisers.hints import ScheduledDenoiser
from costa.errors import CostaError
from costa.solvers.operators import Denoise


def is_contractive(network: object) -> bool:
    return hasattr(network, "kappa")


def denoiser_in(module: nn.Module) -> Any:
    """The module's one network that states a `kappa`, under any name; or else its compact one, or its `denoiser`."""
    parts = {name: part for name, part in module.named_modules() if name}
    for suits in (is_contractive, lambda part: isinstance(part, ScheduledDenoiser)):
        found = {name: part for name, part in parts.items() if suits(part)}
        if len(found) == 1 or "denoiser" in found:
            return found.get("denoiser", next(iter(found.values())))
        if found and "denoiser" not in parts:
            raise CostaError(f"the module holds several denoisers ({', '.join(found)}): name one of them `denoiser`")
    if "denoiser" in parts:
        return parts["denoiser"]
    raise CostaError(f"the PnP evaluation needs a contractive denoiser, and {type(module).__name__} holds none")


class _WithoutSigma(nn.Module):
    def __init__(self, network: Callable[..., Tensor]) -> None:
        super().__init__()
        self.network = network

    @property
    def kappa(self) -> Any:
        return self.network.kappa  # type: ignore[attr-defined]

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        return self.network(x)


def with_sigma(network: Callable[..., Tensor]) -> Denoise:
    """`network` as D(x, σ), though it may take the image alone."""
    try:
        signature = inspect.signature(network.forward if isinstance(network, nn.Module) else network)
    except ValueError:  # a scripted module has none
        return network
    _, *others = (each for each in signature.parameters.values() if each.kind < each.KEYWORD_ONLY)
    named = others and any(word in others[0].name for word in ("sigma", "noise", "level", "ths"))
    wanted = named or (others and others[0].default is inspect.Parameter.empty)
    passes_on = any(each.kind is each.VAR_POSITIONAL for each in signature.parameters.values())
    return network if wanted or passes_on else _WithoutSigma(network)


@contextmanager
def evaluating(network: object, device: torch.device) -> Iterator[None]:
    """Dropout and batch norm rest meanwhile, and each layer then gets its own mode back."""
    modes = {}
    if isinstance(network, nn.Module):
        modes = {layer: layer.training for layer in network.modules()}
        network.to(device).eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


@contextmanager
def apart(device: torch.device) -> Iterator[None]:
    """Leaves the random state alone, and lets a network or physics turn gradients on, which inference mode forbids."""
    forked = torch.random.fork_rng(devices=[device] if device.type == "cuda" else [])
    with forked, torch.inference_mode(False), torch.no_grad():
        yield
