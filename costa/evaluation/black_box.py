"""A denoiser, as a config names it."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from torch import nn

from costa.datasets.locate import find_file
from costa.denoisers.loading import load_denoiser
from costa.errors import CostaError, first_line
from costa.local_modules import PYTHON


class _Function(nn.Module):
    def __init__(self, function: Any) -> None:
        super().__init__()
        self.forward = function
        if hasattr(function, "kappa"):
            self.kappa = function.kappa


@dataclass(frozen=True)
class BlackBox:
    """The denoiser inside T.

    Args:
        name: Anything that load_denoiser takes, or python:MODULE:FACTORY for a denoiser of your own.
        weights: A file for the named denoiser. A relative path is also tried under COSTA_DATA.
    """

    name: str = "compact"
    weights: str | None = None

    def load(self, channels: int = 3) -> nn.Module:
        weights = self.weights if self.weights is None or "://" in self.weights else find_file(self.weights)
        if not self.name.startswith(PYTHON):
            return load_denoiser(self.name, weights, channels=channels)
        module, _, factory = self.name.removeprefix(PYTHON).partition(":")
        try:
            make = getattr(import_module(module), factory)
        except (AttributeError, ImportError, ValueError) as error:
            raise CostaError(f"cannot import {self.name} ({first_line(error)}); is it beside the config?") from error
        denoiser = make(weights) if weights else make()
        return denoiser.eval() if isinstance(denoiser, nn.Module) else _Function(denoiser)
