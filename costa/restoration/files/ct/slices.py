"""From the counts of one row of the detector to the attenuation in its slice."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from costa.diagnosis.sinogram import find_stripes
from costa.errors import CostaError
from costa.linalg import conjugate_gradient
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.data_term import NOISE_FLOOR
from costa.operators.parallel_beam import Geometry, WeightedBeam
from costa.restoration.files.sinks.unfinished import digest
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.restoration.result import Restoration

PICTURE_STEPS = 15
# The weight of the data in the last step, times ‖A‖². It reaches only the lowest frequencies.
LAST_WEIGHT = 30.0


def line_integrals(counts: np.ndarray, beam: np.ndarray | float | None) -> tuple[np.ndarray, np.ndarray]:
    """And each ray's weight, which is 1 in the open beam. With no `beam`, the counts are line integrals already.

    The variance of a line integral is inverse to its count. So a dead pixel, or a ray that metal stops, has no say.
    """
    if beam is None:
        return np.nan_to_num(counts, posinf=0, neginf=0), np.isfinite(counts).astype(np.float32)
    with np.errstate(all="ignore"):
        integrals = -np.log(counts / beam)
        weights = np.sqrt(np.minimum(counts, beam) / np.nanmedian(beam))
    usable = np.isfinite(integrals) & np.isfinite(weights)
    return np.where(usable, integrals, 0).astype(np.float32), np.where(usable, weights, 0).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Sinogram:
    integrals: np.ndarray  # (views, bins)
    weights: np.ndarray
    geometry: Geometry
    noise: float  # of a line integral in the open beam

    def _cleaned(self, device: torch.device) -> tuple[Tensor, Tensor, bool]:
        """The line integrals without stripes, their weights, and whether any pixel of the detector is left out."""
        offsets, bad = find_stripes(self.integrals, self.geometry.centre)
        integrals, weights = (
            torch.from_numpy(each).to(device) for each in (self.integrals - offsets, self.weights * ~bad)
        )
        return integrals[None], weights, bool(bad.any())

    def _shown(self, x: Tensor) -> Tensor:
        """As wide as the detector."""
        bins, start = self.geometry.bins, self.geometry.side // 2 - self.geometry.bins // 2
        return x[..., start : start + bins, start : start + bins].clamp(min=0) if x.numel() else x

    def solve(self, method: Method) -> Restoration | None:
        if not (self.weights * self.integrals).any():
            return None
        integrals, weights, has_bad = self._cleaned(method.device)
        beam, plain = WeightedBeam(self.geometry, weights), WeightedBeam(self.geometry, weights, power=0)
        noise = NoiseModel(weights.new_tensor([beam.gain * self.noise]))
        result = restore_measurement(Measurement(beam.weighed(integrals), beam, noise), replace(method, extras=()))
        # A network leaves a faint haze in the air, which adds up along a ray.
        data = plain.data_term(plain.weighed(integrals))
        x = data.proximal(LAST_WEIGHT / data.lipschitz)(result.x)
        if not x.isfinite().all():
            raise CostaError("the solver gave NaN or infinite values")
        notes = ["bad pixels of the detector were left out, as they would draw rings"] * has_bad + result.notes
        if "residual" in method.extras:  # of the plain rays, whose noise is white
            level = result.noise.where(result.noise > 0, beam.gain * NOISE_FLOOR)
            result = replace(result, residual=(data.y - data.forward(x))[:, None] / level)
        return replace(result, x=self._shown(x), p=self._shown(result.p), noise=result.noise / beam.gain, notes=notes)

    def picture(self) -> Tensor:
        """The least-squares solution, stopped early, which looks like filtered backprojection."""
        integrals, weights, _ = self._cleaned(torch.device("cpu"))
        beam = WeightedBeam(self.geometry, weights, power=0.5)
        return self._shown(conjugate_gradient(beam.normal, beam.adjoint(beam.weighed(integrals)), PICTURE_STEPS))

    def digest(self) -> str:
        return digest(self.integrals, self.weights)
