"""Any objective that reconstructs, on the user's physics in place of our blurs."""

import inspect
import warnings
import zlib
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.physics import LinearPhysics
from deepinv.utils import TensorList
from torch import Tensor, nn

from costa.errors import CostaError
from costa.measurement.scaled import Noise, scaled_problem
from costa.operators.adapter.stacked import Measurements
from costa.operators.data_term import column
from costa.simulation.own_physics import OwnPhysics, fitted, measured, noise_level, seeded
from costa.training import degradations
from costa.training.objectives.objective import Objective, Settings, Trials
from costa.training.objectives.reconstruction import Reconstruction
from costa.training.patches import Batch


class _Model(Reconstructor):
    """The objective's reconstruction as deepinv's losses call it. It works in the unit that `restore` would find."""

    def __init__(self, objective: Reconstruction) -> None:
        super().__init__()
        self.objective = objective
        self.noise: Noise = "auto"
        self.step: int | None = None

    def forward(self, y: Measurements, physics: LinearPhysics, **kwargs: object) -> Tensor:
        with torch.no_grad(), torch.autocast(y[0].device.type, enabled=False):
            data, unit, levels = scaled_problem(physics, y, self.noise)
        x = self.objective.reconstruct(data, levels, self.step)
        return x * column(unit, x)


def _seed_generators(parts: list[Any], seed: int) -> None:
    """deepinv's transforms and masks draw from generators of their own, which a checkpoint does not hold."""
    modules = nn.ModuleList(part for part in parts if isinstance(part, nn.Module)).modules()
    for index, module in enumerate(modules):
        if isinstance(generator := getattr(module, "rng", None), torch.Generator):
            generator.manual_seed(seed + index)


class OnOwnPhysics(Objective):
    """batch["drawn"] holds "x", "y" or both, and perhaps the physics' "params"."""

    def __init__(self, inner: Reconstruction, source: OwnPhysics) -> None:
        super().__init__(inner.denoiser, inner.settings)
        self.inner, self.source, self.model = inner, source, _Model(inner)
        self.adapted = self.losses.adapted(self.model)
        if inner.settings.denoising_weight and self.losses.needs_physics:
            raise CostaError("denoising_weight needs a loss of two images, and this one reads the measurements")

    @staticmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        return {"x": degradations.clean_images(batch, settings.grey_fraction)}

    def trains(self, group: str) -> bool:
        return self.inner.trains(group)

    def _posed(self, examples: dict[str, Any], seeds: list[int], shared_seed: int) -> tuple[Any, Any, LinearPhysics]:
        """x, y and the physics. The model is told the noise level."""
        x: Any
        y: Any
        x, y, params = map(examples.get, ("x", "y", "params"))
        if y is not None and not params and self.source.varies:
            raise CostaError("the physics varies, so a batch that holds y must bring its parameters: (x, y, params)")
        physics = self.source.draw(seeds, shared_seed, (y if x is None else x)[0].device, params)
        if y is None:
            x = fitted(x, physics)
            if not self.losses.needs_truth:  # each image is measured once, as it would be if only y existed
                seeds = [zlib.crc32(image.numpy().tobytes()) for image in x.cpu()]
            y = measured(physics, x, seeds, "data.patch_size or data.resize")
        y = y if isinstance(y, Tensor) else TensorList(list(y))
        physics = self.source.quickest(physics, y)
        self.model.noise = noise_level(physics, y, x if self.losses.needs_truth else None, self.source.noise)
        return x, y, physics

    def _loss(self, x: Tensor | None, y: Measurements, physics: LinearPhysics, seed: int) -> Tensor:
        model = self.adapted
        updates = "update_parameters" in inspect.signature(model.forward).parameters
        with seeded(seed, y[0].device), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mask generator not defined")
            if getattr(model, "mask_generator", True) is None:  # splitting makes one in its first call
                model(y, physics)
            _seed_generators([model, *self.losses.terms], seed)
            estimate = model(y, physics, **{"update_parameters": True} if updates else {})
            if x is not None and x.shape != estimate.shape:
                raise CostaError(f"x is shaped {tuple(x.shape)}, and the physics' images {tuple(estimate.shape)}")
            truth = x if self.losses.needs_truth else None
            return self.losses(estimate, truth, y=y, physics=physics, model=model, epoch=0)

    def loss(self, batch: Batch, step: int) -> Tensor:
        if "x" not in batch["drawn"] and self.losses.needs_truth:
            raise CostaError(
                "a batch holds y alone, and the loss needs x: pass one of deepinv's self-supervised losses"
            )
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            x, y, physics = self._posed(batch["drawn"], batch["seeds"], batch["shared_seed"])
        self.model.step = step
        loss = self._loss(x, y, physics, batch["seeds"][0])
        if weight := self.settings.denoising_weight:
            noisy, sigma = degradations.noisy(x, batch, self.settings.sigma_max)
            loss = loss + weight * self.error(self.denoiser(noisy, sigma), x)
        return loss

    def scored(self, examples: dict[str, Any], index: int) -> Trials:
        """The reconstruction of what has a truth. For y alone, how well it explains y cannot tell, so nothing."""
        if (x := examples.get("x")) is None:
            return
        if "y" not in examples and x.shape[1] == 3 and self.settings.grey_fraction == 1:
            examples = examples | {"x": x.mean(1, keepdim=True)}
        x, y, physics = self._posed(examples, [index * len(x) + k for k in range(len(x))], index)
        self.model.step = None
        for estimate, clean in zip(self.model(y, physics).split(1), x.split(1), strict=True):
            if clean.ndim == 4:
                yield from super().trials(clean, index)
                yield "physics", estimate, clean
            else:  # the slices of a volume, one under the other
                yield "physics", estimate.flatten(2, 3), clean.flatten(2, 3)

    def trials(self, clean: Tensor, index: int) -> Trials:
        return self.scored({"x": clean}, index)
