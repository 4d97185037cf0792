"""A user's own network, physics and module, as the evaluation needs them."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy

import torch
from deepinv.physics import MRI, GaussianNoise, LinearPhysics
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from costa.denoisers.compact.network import CompactDenoiser
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.storage import OwnDenoiser
from costa.errors import CostaError, first_line
from costa.operators.data_term import NOISE_FLOOR
from costa.simulation.problem import Simulated
from costa.solvers.operators import Denoise


def denoiser_in(module: nn.Module) -> OwnDenoiser:
    """The module's one contractive denoiser, under any name, or else its compact one."""
    for kind in (ContractiveDenoiser, CompactDenoiser):
        found = {name: part for name, part in module.named_modules() if isinstance(part, kind)}
        if len(found) == 1 or "denoiser" in found:
            return found.get("denoiser", next(iter(found.values())))
        if found:
            raise CostaError(f"the module holds several denoisers ({', '.join(found)}): name one of them `denoiser`")
    raise CostaError(f"the PnP evaluation needs a contractive denoiser, and {type(module).__name__} holds none")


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
    return network if wanted or passes_on else lambda x, sigma: network(x)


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


def measure_through(physics: LinearPhysics, clean: Tensor, seed: int) -> Simulated:
    """With the physics' own noise, drawn on the CPU. This seeds torch, so the caller forks its random state."""
    device, clean, physics = clean.device, clean.cpu(), deepcopy(physics).to("cpu")
    if isinstance(physics, MRI):
        clean = pad(clean.mean(1, keepdim=True), (0, 0, 0, 0, 0, 1))
    torch.default_generator.manual_seed(seed)
    if hasattr(physics.noise_model, "rng"):
        physics.noise_model.rng = None  # its copy would repeat one sample for every image
    try:
        y = physics(clean)
        x0 = physics.A_adjoint(y)
    except (AssertionError, IndexError, RuntimeError, ValueError) as error:
        raise CostaError(f"{_misfit(clean)} ({first_line(error)})") from error
    if not isinstance(y, Tensor) or x0.shape != clean.shape:
        raise CostaError(f"{_misfit(clean)}, and it must measure one tensor")
    if type(physics.noise_model) is GaussianNoise:
        noise = float(physics.noise_model.sigma.max())
    else:
        noise = (y - physics.A(clean)).abs().square().mean().sqrt().item()
    if (factor := getattr(physics, "factor", None)) and y.shape[2] * factor == clean.shape[2]:
        x0 = interpolate(y, clean.shape[2:], mode="bicubic")
    elif y.shape == clean.shape and hasattr(physics, "filter"):
        x0 = y
    return Simulated(clean.to(device), physics.to(device), y.to(device), max(noise, NOISE_FLOOR), x0.to(device))


def _misfit(clean: Tensor) -> str:
    return f"the physics does not fit images shaped {tuple(clean.shape[1:])}: set crop to its size"
