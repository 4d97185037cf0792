"""The user's choices of how to solve."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import torch

from costa.checks import check_iterations
from costa.denoisers.counted.network import CountedNetwork
from costa.denoisers.loading import load_denoiser, load_own
from costa.errors import CostaError, first_line
from costa.solvers.operators import Denoise


def usable_device(name: str | torch.device | None) -> torch.device:
    """A CUDA GPU if there is one and none is named."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        if torch.device(name).type == "mps":
            raise TypeError("Apple's MPS lacks the float64 that the stabilizer needs")
        probe = torch.zeros(1, dtype=torch.float64, device=name)
        probe.item()
    except Exception as error:  # each backend fails in its own way
        cause = first_line(error).partition(". ")[0].rstrip(".")
        raise CostaError(f"the device {str(name)!r} is not available ({cause}): use --device cpu") from error
    return probe.device


@cache
def shipped(name: str, device: torch.device) -> Any:
    return load_own(name).to(device)


def one_by_one(work: Callable[[Any, "Method"], Any], items: Iterable[Any], method: "Method") -> Iterator[Any]:
    return (work(item, method) for item in items)


@dataclass(frozen=True)
class Method:
    """None means our best."""

    device: torch.device
    denoiser: Denoise | None = None
    solver: str | None = None
    iterations: int | None = None
    anchor: Any = None
    keep_p: bool = True  # without it, p comes back empty, which saves memory
    block: int | None = None  # the most pixels or voxels of x that are solved at once
    spread: Callable[..., Iterator[Any]] = one_by_one  # or the like on other processes

    @property
    def counted(self) -> bool | None:
        """Whether the restorer for counted light is to run. None leaves that to the data."""
        if self.solver == "counted" or isinstance(self.denoiser, CountedNetwork):
            if self.solver not in (None, "counted") or not isinstance(self.denoiser, CountedNetwork | None):
                raise CostaError("the solver counted and its own network go only with each other")
            if self.iterations is not None or self.anchor is not None:
                raise CostaError("the solver counted takes neither iterations nor an anchor")
            return True
        choices = self.denoiser, self.solver, self.iterations, self.anchor
        return None if all(choice is None for choice in choices) else False

    @classmethod
    def loaded(cls, device: torch.device, denoiser: Any, anchor: Any, weights: str | None = None, **rest: Any) -> Self:
        """The denoiser and the anchor may be names or files."""
        check_iterations(iterations=rest.get("iterations"))
        if isinstance(denoiser, str | Path):
            default = denoiser == "compact" and weights is None
            denoiser = None if default else load_denoiser(denoiser, weights).to(device)
        if isinstance(anchor, str | Path):
            anchor = None if anchor == "anchor" else load_own(anchor).to(device)
        return cls(device, denoiser, anchor=anchor, **rest)
