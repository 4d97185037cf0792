"""From a piece of a file to the pipeline, with what the other pieces of its channel have shown."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from costa.diagnosis.findings import Findings, in_common
from costa.errors import CostaError
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.resizing import resized
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement, survey
from costa.restoration.result import Restoration

SAMPLED_PIECES = 7


def posed(m: Measurement, kernel: Kernel, options: Options) -> Measurement:
    """With its blur, and any noise that was stated. A scale that is not whole is solved at the next that is."""
    circular = options.boundary == "circular"
    blur = Convolution(kernel, tuple(m.y.shape[2:]), math.ceil(options.scale), "circular" if circular else "open")
    return replace(
        m, operator=blur, noise=None if options.noise is None else NoiseModel(m.y.new_tensor([options.noise]))
    )


def restored(
    m: Measurement, kernel: Kernel, options: Options, method: Method, shared: Findings | None = None
) -> Restoration:
    result = restore_measurement(posed(m, kernel, options), method, shared)
    if not all(channel.isfinite().all() for channel in result.x[0]):
        raise CostaError("the solver gave NaN or infinite values")
    size = round(options.scale * m.y.shape[-2]), round(options.scale * m.y.shape[-1])
    return replace(result, x=resized(result.x, size, options.centres))


def spread_over(items: Sequence[int]) -> list[int]:
    """A few, from the first to the last."""
    steps = SAMPLED_PIECES - 1
    return list(dict.fromkeys(items[(len(items) - 1) * step // steps] for step in range(SAMPLED_PIECES)))


def shared_findings(
    pieces: Sequence[Piece],
    kernels: Sequence[Kernel | None],
    sample: Callable[[Piece], Measurement | None],
    options: Options,
    method: Method,
) -> list[Findings | None]:
    """For each piece, what a few pieces of its channel have in common."""
    channels: dict[object, list[int]] = {}
    for number, piece in enumerate(pieces):
        channels.setdefault((piece.channel, piece.acquisition), []).append(number)

    def surveyed(number: int) -> Findings | None:
        kernel = kernels[number]
        m = kernel and sample(pieces[number])
        return survey(posed(m, kernel, options), method) if m and kernel else None

    found = {
        channel: in_common([*filter(None, map(surveyed, spread_over(numbers)))]) if len(numbers) > 1 else None
        for channel, numbers in channels.items()
    }
    return [found[piece.channel, piece.acquisition] for piece in pieces]
