"""What all objectives share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from costa.checks import check_noise_level
from costa.errors import CostaError
from costa.simulation.problem import Problem
from costa.training.own.losses import Losses
from costa.training.patches import Batch

# A score's name, an estimate, and the clean image.
Trials = Iterator[tuple[str, Tensor, Tensor]]
# Among an objective's kinds: any network that is not ours.
OTHER = "other"


@dataclass(frozen=True)
class Settings:
    """The loss, and what else any objective may read.

    Args:
        loss: mse; rmse, which gives easy patches more say; log, which counts decibels; l1; a function of the estimate
            and the truth; a deepinv loss; or a list of those, to be summed.
        sigma_max: Denoising draws σ from U[0, sigma_max].
        denoising_weight: How much denoising loss the other objectives add.
        grey_fraction: The share of batches that are turned grey.
        sigmas: The noise levels at which denoising is validated and tested.
        anchor: The anchor whose fixed point starts the schedule.
    """

    loss: Any = "mse"
    sigma_max: float = 25 / 255
    denoising_weight: float = 0.0
    grey_fraction: float = 0.0
    sigmas: tuple[float, ...] = (5 / 255, 15 / 255, 25 / 255)
    anchor: str = "anchor"
    options: Any = None  # the objective's own Options, which `objective_options` fills

    def __post_init__(self) -> None:
        for sigma in (self.sigma_max, *self.sigmas):
            check_noise_level(sigma)
        if not 0 <= self.grey_fraction <= 1 or self.denoising_weight < 0:
            raise CostaError("grey_fraction must lie in [0, 1], and denoising_weight cannot be negative")


class Objective(ABC):
    """Not a Module, so that networks which it only consults stay out of the checkpoint."""

    @dataclass(frozen=True)
    class Options:
        """An objective's own settings, which `objective_options` fills."""

    kinds: ClassVar[tuple[str, ...]] = ("contractive", "compact", "pyramid", OTHER)
    # An objective that simulates its own scenes gets patches and validation images with no channels.
    uses_images: ClassVar[bool] = True

    def __init__(self, denoiser: Any, settings: Settings) -> None:
        self.denoiser, self.settings, self.losses = denoiser, settings, Losses(settings.loss)

    @staticmethod
    @abstractmethod
    def draw(batch: Batch, settings: Settings) -> dict[str, Any]:
        """Runs on the CPU, in the loader's workers. `loss` finds its result in batch["drawn"]."""

    @abstractmethod
    def loss(self, batch: Batch, step: int) -> Tensor: ...

    @property
    def own_data(self) -> tuple[str, ...]:
        """What it reads beside the loader's images. The weights carry those terms too."""
        return ()

    def trains(self, group: str) -> bool:
        """Whether the loss reaches this group of parameters. DDP refuses trainable ones that it does not."""
        return True

    def trials(self, clean: Tensor, index: int) -> Trials:
        """What validation scores on one image."""
        for sigma in self.settings.sigmas:
            noisy = Problem(noise=sigma).measure(clean, index).y
            yield f"sigma{255 * sigma:.3g}", self.denoiser(noisy, sigma), clean

    def error(self, x: Tensor, clean: Tensor) -> Tensor:
        return self.losses(x, clean)
