"""Write images with the depth, alpha, axes and metadata that they came with."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from costa.atomic import atomic_path
from costa.errors import CostaError, first_line
from costa.images.colour import as_rgb, implied_profile
from costa.images.formats.extras import missing
from costa.images.formats.format import MIXED, Format
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.levels import opaque_level, quantise
from costa.images.losses import losses
from costa.images.metadata import Kept, Metadata, printable, usual_channels
from costa.images.mosaic import sampled
from costa.images.picture import Picture, full_scale
from costa.images.stack import Frame, Stack
from costa.images.streams import Output


def check_writable(picture: Picture, path: Path) -> None:
    """Raise unless the format that `path` names can keep the picture's depth, alpha and size."""
    transparent = picture.alpha is not None and bool(picture.alpha.min() < 1)
    _check(_Needs({picture.dtype}, transparent, max(picture.pixels.shape)), path)


def check_stack_writable(stack: Stack, path: Path, scale: float = 1, dtype: str | None = None) -> None:
    """Raise unless the format that `path` names can keep the stack, enlarged `scale` times and as `dtype`."""
    frames = stack.frames
    dtypes = {dtype} if dtype else {frame.samples.dtype.name for frame in frames if not frame.metadata.lossy_depth}
    longest = round(scale * max(max(frame.samples.shape[:2]) for frame in frames))
    planes = len(stack.planes) - sum(frame.metadata.cmyk for frame in frames)
    _check(_Needs(dtypes, any(map(_is_transparent, frames)), longest, planes, stack), path)


def write_picture(picture: Picture, path: Path) -> None:
    """Write atomically, in the format that the suffix names, replacing any file at `path`."""
    check_writable(picture, path)
    samples = _samples(picture, path)
    metadata = Metadata(
        channels=usual_channels(samples.shape[2]),
        icc_profile=picture.icc_profile,
        dpi=picture.dpi,
        layout=picture.layout,
        png_colour=picture.png_colour,
    )
    write_stack(Stack([Frame(samples, metadata)]), path)


def write_stack(stack: Stack, path: Path, provenance: str = "") -> list[str]:
    """As `write_picture`, for a stack that has passed the check. Returns a line for each thing that was not kept.

    The file takes the type of the samples. `provenance` is stored where the format has a place for it.
    """
    form, provenance = _writable(path), printable(provenance)
    lines = losses(stack, form, suffix_of(path))
    stack = replace(stack, frames=[_fitted(frame, form) for frame in stack.frames])
    if form.write_folder:
        return lines + form.write_folder(path, stack, provenance)
    assert form.write is not None
    with atomic_path(path) as partial, Output(partial, path.name, provenance) as output:
        try:
            return lines + form.write(output, stack)
        except (RuntimeError, ValueError) as error:  # as encoders raise on metadata that breaks their standard
            raise CostaError(f"cannot write {path}: {first_line(error)}") from error


def _samples(picture: Picture, path: Path) -> np.ndarray:
    """(H, W, C) samples of the picture's type, with alpha last."""
    pixels, alpha, dtype = picture.pixels, picture.alpha, np.dtype(picture.dtype)
    if pixels.ndim != 3 or len(pixels) not in (1, 3):
        raise CostaError(f"cannot write {path}: the pixels are {pixels.shape}, not (1 or 3, H, W)")
    planes = [(plane, picture.offset, picture.scale) for plane in pixels]
    if alpha is not None and _writable(path).alpha:
        if alpha.shape != pixels.shape[1:]:
            raise CostaError(f"cannot write {path}: alpha is {alpha.shape}, the pixels {pixels.shape[1:]}")
        planes.append((alpha.clip(0, 1), 0.0, picture.alpha_scale))
    samples = np.empty((*pixels.shape[1:], len(planes)), dtype)
    for channel, (plane, offset, scale) in enumerate(planes):
        if not np.isfinite(plane).all():
            raise CostaError(f"cannot write {path}: the picture holds NaN or infinite values")
        samples[..., channel] = quantise(plane, dtype, offset, scale or full_scale(dtype))
    return samples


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
    return Frame(samples, metadata)


@dataclass(frozen=True)
class _Needs:
    dtypes: set[str]
    transparent: bool
    longest_side: int
    planes: int = 1
    stack: Stack | None = None

    def unmet(self, form: Format) -> str | None:
        """What of the image the format cannot keep."""
        plays = self.stack and Kept.TIMING in self.stack.arrangement.headers and Kept.TIMING in form.keeps
        if self.planes > 1 and not (form.stacks or plays):
            return f"{self.planes} planes"
        if self.stack and not self.stack.uniform and not form.mixed:
            return MIXED
        if form.dtypes and (others := sorted(self.dtypes - set(form.dtypes))):
            return f"{'16-bit' if others[0] == 'uint16' else others[0]} samples"
        if self.transparent and not form.alpha:
            return "the alpha channel"
        if self.longest_side > form.longest_side:
            return f"a side of more than {form.longest_side} pixels"
        return form.refusal(self.stack) if form.refusal and self.stack else None


def _writable(path: Path) -> Format:
    if (form := BY_SUFFIX.get(suffix := suffix_of(path))) and form.successor:
        raise CostaError(f"cannot write {path}: {suffix} is only read; use {form.successor}")
    if form is None:
        written = sorted(suffix for suffix, form in BY_SUFFIX.items() if not form.successor)
        raise CostaError(f"cannot write {path}: its name must end in one of {', '.join(written)}")
    if advice := missing(form.extra):
        raise CostaError(f"cannot write {path}: {advice}")
    return form


def _check(needs: _Needs, path: Path) -> None:
    if loss := needs.unmet(_writable(path)):
        able = [other for other in (".png", ".tif", ".npy") if not needs.unmet(BY_SUFFIX[other])]
        raise CostaError(f"cannot write {path}: {suffix_of(path)} cannot keep {loss}; use {' or '.join(able[:2])}")
