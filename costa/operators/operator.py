"""The protocol behind which every physics stands, so that no solver asks which one it has."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal, NamedTuple

from torch import Tensor

from costa.linalg import Map

if TYPE_CHECKING:
    from costa.operators.convolution.operator import Convolution
    from costa.operators.data_term import DataTerm


class Reach(NamedTuple):
    """How y depends on x along one axis. Sample j belongs to the pixel at scale·j + before."""

    samples: int  # how far a pixel spreads, in samples of y
    scale: int
    before: int  # pixels of x ahead of the first sample's cell
    after: int  # and beyond the last one's
    circular: bool


class Operator(ABC):
    """A linear map A from images (B, C, *space) to measurements (B, …), with any number of axes in space."""

    # What y looks like, which says how its noise can be read. "image" covers all in which neighbours are alike.
    domain: Literal["image", "kspace", "other"] = "other"
    # The level that the physics itself states.
    stated_noise: Tensor | None = None
    # The samples of y that A always leaves at zero, and the others if A does nothing but pick them from x.
    holes: Tensor | None = None
    picked: Tensor | None = None
    # The pixels of x that any measurement reaches, if not all do. The others are restored as zero.
    support: Tensor | None = None
    # What the user's y was multiplied by, to give all samples the same noise.
    weights: Tensor | float = 1.0
    # Blur and decimation.
    is_blur = False
    # Complex images, whose smooth phase has been taken out.
    is_in_phase = False
    # Images (B, C, T, H, W) whose first axis in space is time.
    is_series = False
    # For k-space off the grid: how far each sample lies from its centre, in cycles per field of view.
    radii: Tensor | None = None

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> "DataTerm":
        """½‖Ax − y‖², over the measured samples. Given the noise level, it may put x on a larger canvas."""

    def normal(self, x: Tensor) -> Tensor:
        """AᵀAx, which many a physics has a shorter way to."""
        return self.adjoint(self.forward(x))

    def closed_resolvent(self, rho: float | Tensor) -> Map | None:
        """v ↦ (I + ρAᵀA)⁻¹v, if there is a formula for it."""
        return None

    def parts(self, y: Tensor) -> list[tuple["Operator", Tensor]]:
        """The instruments that y comes from, each with its part of y. Each has a noise level of its own."""
        return [(self, y)]

    @property
    def convolution(self) -> "Convolution | None":
        """The blur, if y is itself a picture of the scene and its kernel is known."""
        return None

    @property
    def reach(self) -> tuple[Reach, ...]:
        """For each axis. Empty if any sample may depend on any pixel, and the problem cannot be cut into blocks."""
        return ()

    def crop(self, samples: tuple[int, ...]) -> "Operator":
        """The operator of a block of y with this shape, beyond which the scene is unknown. It needs a `reach`."""
        raise NotImplementedError(f"{type(self).__name__} has no reach, so it cannot be cut into blocks")
