"""The one pipeline, under the command and `costa.restore` alike: inspect, cut into blocks, solve, check."""

from dataclasses import replace

import torch

from costa.diagnosis.findings import Findings, findings_of
from costa.diagnosis.inspection import inspect, left_out_notes, picture_blur, stripe_notes
from costa.measurement.measurement import Measurement
from costa.measurement.scaled import measured_samples
from costa.operators.convolution.operator import Convolution
from costa.restoration.blocks import solve_in_blocks
from costa.restoration.method import Method
from costa.restoration.residual import residual_of
from costa.restoration.result import LIKE_X, Restoration, concatenated, of_a_batch, of_one_image
from costa.restoration.solving.restorers import RESTORERS


def _solved(given: Measurement, m: Measurement, method: Method) -> Restoration:
    """m is what inspection made of the given measurement."""
    restorer = RESTORERS[m.restorer]
    result = restorer.check(m, solve_in_blocks(m, method, restorer), method)
    for name, image in result.images.items():
        if name in LIKE_X and m.operator.support is not None:
            image.masked_fill_(~m.operator.support.to(image.device), 0)
        if name in LIKE_X and m.blank is not None:
            as_it_was = 0 if name == "uncertainty" else m.blur.enlarged(given.y).to(image)
            image.copy_(torch.where(m.blur.enlarged(m.blank).to(image.device), as_it_was, image))
    if result.fitted is not None:
        result = replace(result, residual=residual_of(given, m, result.noise, result.fitted), fitted=None)
    inspected = replace(m, y=m.y.new_empty(0), clipped=None, data=None, variance=None)
    notes = [*([] if method.is_block else left_out_notes(m.left_out)), *stripe_notes(m), *result.notes]
    return replace(result, restorer=m.restorer, notes=notes, details=replace(result.details, inspected=inspected))


def _through_the_stages(m: Measurement, method: Method, shared: Findings | None = None) -> Restoration:
    inspected = inspect(m, method.restorer, shared)
    if len(inspected) == 1:
        return _solved(m, inspected[0], method)
    parts = [_solved(m.part(1, channel), each, method) for channel, each in enumerate(inspected)]
    return of_one_image(parts, **concatenated(parts, 1))


def _flat_value(channel: Measurement) -> float | None:
    """The one value that was measured; 0 if none was, and None if several were."""
    unseen = ~channel.y.isfinite() if channel.measured is None else ~(channel.y.isfinite() & channel.measured)
    low, high = channel.y.masked_fill(unseen, torch.inf).min(), channel.y.masked_fill(unseen, -torch.inf).max()
    return None if high > low else low.nan_to_num(posinf=0).item()


def _left_flat(m: Measurement, blur: Convolution, value: float, method: Method) -> Restoration:
    x = m.y.new_full((1, 1, *blur.shape), value)
    p = x.clone() if method.keep_p else x.new_empty(0)
    noise = torch.zeros(1) if m.noise is None else m.level
    return Restoration(
        x=x.cpu(),
        p=p.cpu(),
        noise=noise.to(method.device, x.dtype),
        residual=torch.zeros_like(m.y, device="cpu") if "residual" in method.extras else None,
        uncertainty=torch.zeros_like(x, device="cpu")
        if method.gives_uncertainty and "uncertainty" in method.extras
        else None,
    )


def _as_grey(m: Measurement, blur: Convolution) -> Measurement | None:
    """Grey that was saved as RGB has the same noise thrice."""
    y = m.y
    if y.shape[1] == 1 or blur.kernel.taps.shape[1] > 1 or not ((y == y[:, :1]) | y.isnan()).all():
        return None
    return replace(m.part(1, 0), measured=None if m.measured is None else m.measured.expand_as(y).all(1, True))


def _one_picture(m: Measurement, blur: Convolution, method: Method, shared: Findings | None) -> Restoration:
    count = m.y.shape[1]
    channels = [m.part(1, index) for index in range(count)]
    if grey := _as_grey(m, blur):
        one = _one_picture(grey, blur, method, shared)
        bound = None if one.bound is None else count**0.5 * one.bound
        return replace(one, bound=bound, **concatenated([one] * count, 1))
    values = [_flat_value(channel) for channel in channels]
    if all(value is None for value in values):
        return _through_the_stages(m, method, shared)
    # A merge of stains, and no photograph: its channels tell nothing of each other.
    parts = [
        _through_the_stages(channel, method) if value is None else _left_flat(channel, blur, value, method)
        for channel, value in zip(channels, values, strict=True)
    ]
    return of_one_image(parts, **concatenated(parts, 1))


def _with_gain_of_one(m: Measurement, blur: Convolution) -> tuple[Measurement, Convolution, float]:
    """An offset and a ceiling mean the same in y and in x only if the kernel sums to 1."""
    gain = blur.kernel.gain or 1.0
    if abs(gain - 1) > 1e-6:
        blur = replace(blur, kernel=replace(blur.kernel, taps=blur.kernel.taps / gain))
        noise, variance = m.noise and replace(m.noise, level=m.level / gain), m.variance
        m = replace(
            m, y=m.y / gain, operator=blur, noise=noise, variance=variance if variance is None else variance / gain**2
        )
    return m, blur, gain


@torch.no_grad()
def survey(sample: Measurement, method: Method, shared: Findings | None = None) -> Findings | None:
    """The first stage alone, on one picture, for others to share. None if the picture has nothing to tell."""
    if (blur := picture_blur(sample)) is None:
        return None
    m, blur, _ = _with_gain_of_one(sample, blur)
    m = _as_grey(m, blur) or m
    if any(_flat_value(m.part(1, channel)) is not None for channel in range(m.y.shape[1])):
        return None
    return findings_of(inspect(m, method.restorer, shared)[0])


@torch.no_grad()
def restore_measurement(m: Measurement, method: Method, shared: Findings | None = None) -> Restoration:
    """The result is in the unit of y, and its images are on the device of y. `shared` comes from `survey`."""
    if (blur := picture_blur(m)) is None:
        return _through_the_stages(m, method)
    measured_samples(m)
    m, blur, gain = _with_gain_of_one(m, blur)
    result = of_a_batch([_one_picture(m.part(0, index), blur, method, shared) for index in range(len(m.y))])
    return replace(result.with_images(lambda _, image: image.to(m.y.device)), noise=gain * result.noise)
