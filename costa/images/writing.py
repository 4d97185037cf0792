"""Write images with the depth, alpha, axes and metadata that they came with."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from costa.atomic import atomic_path
from costa.errors import CostaError, first_line
from costa.images.colour import as_rgb, implied_profile
from costa.images.formats.extras import missing
from costa.images.formats.format import MIXED, Format
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.levels import opaque_level
from costa.images.losses import losses
from costa.images.metadata import Kept, Metadata, printable, usual_channels
from costa.images.mosaic import sampled
from costa.images.stack import Frame, Stack
from costa.images.streams import Output


def check_stack_writable(stack: Stack, path: Path, scale: float = 1, dtype: str | None = None) -> None:
    """Raise unless the format that `path` names can keep the stack, enlarged `scale` times and as `dtype`."""
    if loss := _loss(stack, _writable(path), scale, dtype):
        able = [other for other in (".png", ".tif", ".npy") if not _loss(stack, BY_SUFFIX[other], scale, dtype)]
        raise CostaError(f"cannot write {path}: {suffix_of(path)} cannot keep {loss}; use {' or '.join(able[:2])}")


def write_image(samples: np.ndarray, path: Path) -> None:
    """(H, W, C) samples: grey or RGB, then alpha if there is one."""
    stack = Stack([Frame(samples, Metadata(channels=usual_channels(samples.shape[2])))])
    check_stack_writable(stack, path)
    write_stack(stack, path)


def write_stack(stack: Stack, path: Path, provenance: str = "") -> list[str]:
    """Atomically, for a stack that has passed the check. Returns a line for each thing that was not kept.

    The file takes the type of the samples. `provenance` is stored where the format has a place for it.
    """
    form, provenance = _writable(path), printable(provenance)
    lines = losses(stack, form, suffix_of(path))
    stack = replace(stack, frames=[_fitted(frame, form) for frame in stack.frames])
    if form.write_folder:
        form.write_folder(path, stack, provenance)
        return lines
    assert form.write is not None
    with atomic_path(path) as partial, Output(partial, path.name, provenance) as output:
        try:
            return lines + form.write(output, stack)
        except (RuntimeError, ValueError) as error:  # as encoders raise on metadata that breaks their standard
            raise CostaError(f"cannot write {path}: {first_line(error)}") from error


def _is_transparent(frame: Frame) -> bool:
    if frame.metadata.alpha is None:
        return False
    alpha = frame.samples[..., frame.metadata.alpha]
    return bool(alpha.min() < opaque_level(alpha))


def _fitted(frame: Frame, form: Format) -> Frame:
    """In the format's colours, without what it may drop: opaque alpha, and a lossy photograph's last bits."""
    samples, metadata = (frame.samples, frame.metadata) if form.cmyk else as_rgb(frame.samples, frame.metadata)
    if (implied := implied_profile(metadata)) and implied[0] not in form.keeps:
        metadata = replace(metadata, icc_profile=implied[1])
    if metadata.mosaic and form.mosaic and not metadata.resized:
        samples, metadata = sampled(samples, metadata.mosaic), replace(metadata, channels="L")
    if metadata.alpha is not None and not form.alpha:
        samples = np.delete(samples, metadata.alpha, 2)
        metadata = replace(metadata, channels=metadata.channels.replace("A", ""))
    if metadata.lossy_depth and form.narrows and samples.dtype == np.uint16:
        samples = np.dstack([np.rint(plane / np.float32(257)).astype(np.uint8) for plane in np.moveaxis(samples, 2, 0)])
    return Frame(samples, metadata, frame.read)


def _loss(stack: Stack, form: Format, scale: float, dtype: str | None) -> str | None:
    """What of the stack the format cannot keep."""
    frames = stack.frames
    planes = len(stack.planes) - sum(frame.metadata.cmyk for frame in frames)
    plays = Kept.TIMING in stack.arrangement.headers and Kept.TIMING in form.keeps
    if planes > 1 and not (form.stacks or plays):
        return f"{planes} planes"
    if not stack.uniform and not form.mixed:
        return MIXED
    dtypes = {dtype} if dtype else {frame.samples.dtype.name for frame in frames if not frame.metadata.lossy_depth}
    if form.dtypes and (others := sorted(dtypes - set(form.dtypes))):
        return f"{'16-bit' if others[0] == 'uint16' else others[0]} samples"
    if not form.alpha and any(map(_is_transparent, frames)):
        return "the alpha channel"
    if round(scale * max(max(frame.samples.shape[:2]) for frame in frames)) > form.longest_side:
        return f"a side of more than {form.longest_side} pixels"
    return form.refusal(stack) if form.refusal else None


def _writable(path: Path) -> Format:
    if (form := BY_SUFFIX.get(suffix := suffix_of(path))) and form.successor:
        raise CostaError(f"cannot write {path}: {suffix} is only read; use {form.successor}")
    if form is None:
        written = sorted(suffix for suffix, form in BY_SUFFIX.items() if not form.successor)
        raise CostaError(f"cannot write {path}: its name must end in one of {', '.join(written)}")
    if advice := missing(form.extra):
        raise CostaError(f"cannot write {path}: {advice}")
    return form
