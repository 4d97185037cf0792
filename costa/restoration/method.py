"""The user's choices of how to solve."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import torch

from costa.checks import check_iterations
from costa.denoisers.counted.network import RETIRED, CountedNetwork
from costa.denoisers.loading import load_denoiser, load_own
from costa.denoisers.photon.network import PhotonNetwork
from costa.errors import CostaError, first_line
from costa.measurement.measurement import RestorerName
from costa.restoration.steps import Outcome, Runner, Step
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


@dataclass(frozen=True)
class Method:
    """None means our best."""

    device: torch.device
    denoiser: Denoise | None = None
    solver: str | None = None
    iterations: int | None = None
    anchor: Any = None
    keep_p: bool = True  # without it, p comes back empty, which saves memory
    extras: Collection[str] = ("residual", "uncertainty")  # the images of a result that are wanted besides
    block: int | None = None  # the most pixels or voxels of x that are solved at once
    is_block: bool = False  # y is a block of a larger image: it is not cut again, and its caller counts the holes
    workers: Runner | None = None

    def run(self, steps: Iterable[Step]) -> Iterator[tuple[Any, Outcome]]:
        """The key and the outcome of each step, on the workers if there are any."""
        return self.workers(steps) if self.workers else ((step.key, partial(step.work, self)) for step in steps)

    @property
    def restorer(self) -> RestorerName | None:
        """The one that the solver or the denoiser belongs to. None leaves the choice to the data."""
        has_its_network = isinstance(self.denoiser, PhotonNetwork)
        if isinstance(self.denoiser, CountedNetwork):
            raise CostaError(RETIRED)
        if self.solver == "rl" and self.denoiser is not None:
            raise CostaError("the solver rl is plain Richardson–Lucy, and takes no denoiser")
        if self.solver in ("counted", "rl") or has_its_network:
            if self.denoiser is not None and not (has_its_network and self.solver in (None, "counted")):
                raise CostaError("the solver counted and its own network go only with each other")
            return RestorerName.PHOTON_LIMITED
        return None if self.solver is None and self.denoiser is None else RestorerName.PLUG_AND_PLAY

    @property
    def gives_uncertainty(self) -> bool:
        """Or may, if the data choose that restorer."""
        return self.restorer != RestorerName.PLUG_AND_PLAY and self.solver != "rl"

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
