"""From measured images to restored ones, in the images' own unit and orientation."""

from typing import NamedTuple

from torch import Tensor

from costa.denoisers.photon.network import PhotonNetwork
from costa.operators.convolution.padded import Canvas
from costa.solvers.photon.orientation import Orientation
from costa.solvers.photon.problem import Detector, Problem
from costa.solvers.photon.rounds import unrolled


class Restored(NamedTuple):
    x: Tensor
    standard_error: Tensor  # like x
    fitted: Tensor  # like y: Ax
    saturated: Tensor  # like y: the samples that were found to be clipped


def restore_photons(
    network: PhotonNetwork,
    y: Tensor,
    weight: Tensor,
    psf: Tensor,
    detector: Detector,
    scale: int = 1,
    circular: bool = False,
    thorough: bool = False,
) -> Restored:
    """y and `weight` are as `Problem.of` takes them. `psf` is (B or 1, d, h, w) on the pixels of x, and sums to 1."""
    orientation = Orientation(y)
    y, weight = orientation.applied(y), orientation.applied(weight)
    depth, height, width = y.shape[1:]
    blur = Canvas(orientation.applied_to_psf(psf, scale), (depth, scale * height, scale * width), circular)
    problem = Problem.of(y, weight, blur, detector)
    estimate = unrolled(network, problem, thorough)
    restored = Restored(
        problem.unit * estimate.x + detector.offset,
        problem.unit * estimate.standard_error,
        problem.unit * estimate.fitted[..., ::scale, ::scale] + detector.offset,
        estimate.saturation > 0,
    )
    return Restored(*map(orientation.undone, restored))
