"""From a piece of a file of images to the pipeline, with what the other pieces of its channel have shown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from torch import Tensor

from costa.diagnosis.findings import Findings, in_common
from costa.diagnosis.photon_limited import spreads_light
from costa.errors import CostaError
from costa.images.stack import Frame
from costa.measurement.measurement import Measurement, RestorerName
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.resizing import resized
from costa.restoration.files.encoding import Encoding, Overflow
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Box, Piece
from costa.restoration.files.planes import has_data
from costa.restoration.files.readers import Reader, region_of
from costa.restoration.files.sampling import sample, spread_over
from costa.restoration.files.sinks.layout import Layout
from costa.restoration.files.sinks.unfinished import digest
from costa.restoration.files.source import Share
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement, survey
from costa.restoration.progress import with_progress
from costa.restoration.resolution import at_resolution
from costa.restoration.result import LIKE_X, Restoration
from costa.restoration.solving.restorers import RESTORERS
from costa.restoration.steps import Step


@dataclass(frozen=True, eq=False)
class Blurred:
    """A region's samples, and the blur that they have been through. With no kernel, they stay as they are."""

    measurement: Measurement
    kernel: Kernel | None
    options: Options
    shared: Findings | None = None

    def _posed(self, kernel: Kernel) -> Measurement:
        """With its blur, and any noise that was stated. A scale that is not whole is solved at the next that is."""
        m, options = self.measurement, self.options
        border = "circular" if options.boundary == "circular" else "open"
        blur = Convolution(kernel, tuple(m.y.shape[2:]), math.ceil(options.scale), border)  # type: ignore[arg-type]
        noise = None if options.noise is None else NoiseModel(m.y.new_tensor([options.noise]))
        return replace(m, operator=blur, noise=noise)

    def _method(self, method: Method) -> Method:
        """A file that states its variance comes from an instrument."""
        insists = self.measurement.variance is not None and self.kernel and spreads_light(self.kernel)
        return replace(method, solver="counted") if insists and method.restorer is None else method

    def survey(self, method: Method) -> Findings | None:
        return survey(self._posed(self.kernel), self._method(method), self.shared) if self.kernel else None

    def solve(self, method: Method) -> Restoration | None:
        if self.kernel is None or not has_data(self.measurement):
            return None
        result = restore_measurement(self._posed(self.kernel), self._method(method), self.shared)
        if not all(channel.isfinite().all() for channel in result.x[0]):
            raise CostaError("the solver gave NaN or infinite values")
        height, width = (round(self.options.scale * length) for length in self.measurement.y.shape[-2:])
        resize = partial(resized, shape=(height, width), centres=self.options.centres)
        uncertainty = None if result.uncertainty is None else resize(result.uncertainty).clamp(min=0)
        result = replace(result, x=resize(result.x), uncertainty=uncertainty)
        if (widths := self.options.resolution) is None:
            return result
        return result.with_images(lambda name, image: at_resolution(image, widths) if name in LIKE_X else image)

    def picture(self) -> Tensor:
        return self.measurement.y

    def digest(self) -> str:
        return digest(*(each.numpy() for each in (self.measurement.y, self.measurement.measured) if each is not None))


@lru_cache(64)
def _layout(kernel: Kernel | None, shape: tuple[int, ...], scale: int, name: RestorerName, most: int | None) -> Layout:
    blur = Convolution(kernel or Kernel(Tensor([1.0]).view([1] * (len(shape) + 2))), shape, scale)
    return Layout(shape, blur.reach, RESTORERS[name].tiling(blur, shape, most))


@dataclass(frozen=True, eq=False)
class ImagePart:
    reader: Reader
    piece: Piece
    place: dict[str, int]
    kernel: Kernel | None
    options: Options
    encoding: Encoding
    shared: Findings | None = None

    @property
    def planes(self) -> tuple[int, ...]:
        return self.piece.planes

    def layout(self, method: Method) -> Layout:
        usual = RestorerName.PHOTON_LIMITED if self.piece.is_volume else RestorerName.PLUG_AND_PLAY
        name = self.shared.restorer if self.shared else method.restorer or usual
        shape = self.reader.shape(self.piece)[not self.piece.is_volume :]
        return _layout(self.kernel, shape, int(self.options.scale), name, method.block)

    def problem(self, reader: Reader, box: Box | None) -> Blurred:
        return Blurred(region_of(reader, self.piece, box), self.kernel, self.options, self.shared)

    def read(self, box: Box | None) -> Blurred:
        return self.problem(self.reader, box)

    def in_result_unit(self, share: Share) -> Share:
        (pixel,) = self.reader.read(self.piece, (slice(0, 1),) * 3)
        return share._replace(samples=share.samples * self.encoding.unit(pixel))

    def store(self, box: Box | None, x: np.ndarray | None, keeps_flux: bool, frames: Sequence[Frame]) -> Overflow:
        overflow = Overflow()
        for depth, (plane, frame) in enumerate(zip(self.reader.read(self.piece, box), frames, strict=True)):
            overflow += self.encoding.store(plane, None if x is None else x[:, depth], keeps_flux, frame)
        return overflow

    def survey(self, method: Method) -> Findings | None:
        sampled = sample(self.reader, self.piece) if self.kernel else None
        return None if sampled is None else Blurred(sampled, self.kernel, self.options, self.shared).survey(method)


def with_shared_findings(parts: Sequence[ImagePart], method: Method, each: bool = False) -> list[ImagePart]:
    """Each gets what a few parts of its channel have in common. One that is read in blocks is also sampled itself.

    So is `each`, where only a region of it is to be solved.
    """
    channels: dict[object, list[ImagePart]] = {}
    for part in parts:
        channels.setdefault((part.piece.channel, part.piece.acquisition), []).append(part)
    common = {
        channel: in_common([found for part in spread_over(group) if (found := part.survey(method))])
        for channel, group in channels.items()
        if len(group) > 1
    }
    shared = [replace(part, shared=common.get((part.piece.channel, part.piece.acquisition))) for part in parts]

    def is_cut(part: ImagePart) -> bool:
        return not part.reader.is_held and (part.piece.is_volume or any(len(s) > 1 for s in part.layout(method).spans))

    steps = [Step(number, part.survey) for number, part in enumerate(shared) if each or is_cut(part)]
    for number, outcome in with_progress(method.run(steps), len(steps), "inspections"):
        if found := outcome():
            shared[number] = replace(shared[number], shared=replace(found, same_scene=True))
    return shared
