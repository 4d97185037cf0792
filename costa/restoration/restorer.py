"""`restore`, as a deepinv model."""

from pathlib import Path
from typing import Any

from deepinv.models import Reconstructor
from deepinv.physics import Physics
from torch import Tensor

from costa.checks import check_iterations
from costa.denoisers.loading import load_denoiser, load_own
from costa.errors import CostaError
from costa.measurement.from_physics import Noise
from costa.operators.adapter.stacked import Measurements
from costa.restoration.restore import Restoration, restore
from costa.solvers.operators import Denoise


class Restorer(Reconstructor):
    """`model(y, physics)` is `restore(y, physics, …).x`, and `model.result` is all that the last call gave.

    The arguments are those of `restore`.
    """

    def __init__(
        self,
        noise: Noise = "auto",
        *,
        denoiser: str | Path | Denoise | None = None,
        solver: str | None = None,
        iterations: int | None = None,
        anchor: str | Path | Any = None,
    ) -> None:
        super().__init__()
        check_iterations(iterations=iterations)
        self.noise, self.solver, self.iterations = noise, solver, iterations
        named = isinstance(denoiser, str | Path) and denoiser != "compact"
        self.denoiser = load_denoiser(str(denoiser)) if named else denoiser  # once, and not for each batch
        self.anchor = load_own(anchor) if isinstance(anchor, str | Path) else anchor
        self.result: Restoration | None = None

    def forward(
        self,
        y: Measurements,
        physics: Physics,
        mask: Measurements | None = None,
        init: Tensor | None = None,
        **kwargs: object,
    ) -> Tensor:
        if kwargs.get("compute_metrics"):
            raise CostaError("Restorer has no convergence curves to plot; its traces are in result.eta and .theta")
        choices: dict[str, Any] = {name: getattr(self, name) for name in ("denoiser", "solver", "iterations", "anchor")}
        self.result = restore(y, physics, self.noise, mask=mask, init=init, **choices)
        return self.result.x
