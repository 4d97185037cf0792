"""From measured images to restored ones, in the images' own unit and orientation."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from costa.denoisers.photon.network import PhotonNetwork
from costa.operators.convolution.padded import Canvas
from costa.operators.convolution.varying import VaryingCanvas
from costa.solvers.photon import richardson_lucy
from costa.solvers.photon.orientation import Orientation
from costa.solvers.photon.problem import Detector, Problem
from costa.solvers.photon.rounds import unrolled


class Measured(NamedTuple):
    """y and `weight` are as `Problem.of` takes them."""

    y: Tensor
    weight: Tensor
    psf: Tensor  # (B or 1, d, h, w) on the pixels of x, which sums to 1; or the modes of one that varies
    detector: Detector
    scale: int = 1
    circular: bool = False
    mode_weights: Tensor | None = None  # (K, D, H, W) like x, if it varies


class Restored(NamedTuple):
    x: Tensor  # with as many pixels from beyond one border as from beyond the opposite one
    fitted: Tensor  # like y: Ax
    weight: Tensor  # like y: less what was found to be clipped
    iterations: int
    standard_error: Tensor | None  # like x inside the borders


class Posed:
    """The problem in the canonical orientation, and the way back from it."""

    def __init__(self, measured: Measured) -> None:
        y, weight, psf, self.detector, scale, circular, mode_weights = measured
        self.orientation = orientation = Orientation(y)
        y, psf = orientation.applied(y), orientation.applied_to_psf(psf, scale)
        if mode_weights is None:
            blur = Canvas(psf, (y.shape[1], scale * y.shape[2], scale * y.shape[3]), circular)
        else:
            blur = VaryingCanvas(psf, orientation.applied(mode_weights), circular)
        self.problem = Problem.of(y, orientation.applied(weight), blur, self.detector)

    def _restored(
        self, canvas: Tensor, fitted: Tensor, weight: Tensor, iterations: int, error: Tensor | None = None
    ) -> Restored:
        problem, undone, offset = self.problem, self.orientation.undone, self.detector.offset
        return Restored(
            undone(torch.addcmul(offset, problem.unit, problem.blur.centred(canvas))),
            undone(torch.addcmul(offset, problem.unit, problem.samples(fitted))),
            undone(problem.samples(weight)),
            iterations,
            None if error is None else undone(problem.unit * error),
        )

    def plain(self, iterations: int, on_round: Callable[[], object] = int) -> Restored:
        x = richardson_lucy.plain(self.problem, iterations, on_round)
        return self._restored(x, self.problem.forward(x), self.problem.weight, iterations)

    def learned(
        self,
        network: PhotonNetwork,
        iterations: int | None = None,
        with_error: bool = True,
        on_round: Callable[[], object] = int,
    ) -> Restored:
        """One factor, which is near 1, makes the total flux that of y."""
        problem = self.problem
        estimate = unrolled(network, problem, iterations, with_error, on_round)
        weight = estimate.weight
        measured, explained = ((weight * each).sum((1, 2, 3), keepdim=True) for each in (problem.y, estimate.fitted))
        factor = torch.where(explained > 0, measured.relu() / explained, 1)
        x, fitted = factor * estimate.canvas, factor * estimate.fitted
        return self._restored(x, fitted, weight, estimate.iterations, estimate.standard_error)
