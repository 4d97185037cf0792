"""Weights that are transformed once for many convolutions."""

from torch import Tensor


class Filters:
    """A weight for several calls, which then share its transforms. It must not change meanwhile."""

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.transforms = weight, dict[bool, Tensor]()
