"""Read image files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from costa.errors import CostaError, first_line
from costa.images import mosaic
from costa.images.colour import as_rgb
from costa.images.formats.arrays import check_stored_size
from costa.images.formats.format import Contents, Source
from costa.images.formats.table import recognized
from costa.images.metadata import enlarged_size, usual_channels
from costa.images.no_data import blank_note, is_never_measured, untagged_blank
from costa.images.stack import Frame, Stack
from costa.images.streams import Input

MAX_PIXELS = 200_000_000
MAX_STACK_PIXELS = 1_000_000_000

# EXIF orientations, as the steps that undo them: transpose first, then flip.
_ROWS_FLIPPED = (3, 4, 7, 8)
_COLUMNS_FLIPPED = (2, 3, 6, 7)


def check_size(path: Path, scale: float) -> None:
    """Raise, from the header, if the file enlarged `scale` times would be past a limit."""
    with _open(path) as contents:
        _check_limits(contents, path, scale)


def read_stack(path: Path) -> Stack:
    """Every image of the file, as it is stored: missing pixels stay NaN, and intensities get no colours."""
    with _open(path) as contents:
        _check_limits(contents, path)
        frames = [Frame(samples, source.metadata) for samples, source in map(_decode, contents.sources)]
    notes = (*contents.arrangement.notes, *[mosaic.NOTE] * bool(frames[0].metadata.mosaic))
    if contents.fill is not None:
        frames = _with_gaps(frames, contents.fill)
    return _with_blank(Stack(frames, replace(contents.arrangement, notes=notes)))


def _with_gaps(frames: list[Frame], fill: float) -> list[Frame]:
    """The fill value marks missing pixels: everywhere if it is never measured, or else in planes that have no other."""
    everywhere = is_never_measured(fill, (frame.samples for frame in frames))
    return [
        Frame(frame.samples, replace(frame.metadata, blank=fill))
        if everywhere or (frame.samples == fill).all()
        else frame
        for frame in frames
    ]


def _with_blank(stack: Stack) -> Stack:
    if any(frame.metadata.blank is not None and np.isfinite(frame.metadata.blank) for frame in stack.frames):
        return stack
    if (blank := untagged_blank(frame.samples for frame in stack.frames)) is None:
        return stack
    notes = (*stack.arrangement.notes, blank_note(blank))
    frames = [Frame(frame.samples, replace(frame.metadata, blank=blank)) for frame in stack.frames]
    return Stack(frames, replace(stack.arrangement, notes=notes))


def read_samples(path: Path, as_shown: bool = True) -> tuple[np.ndarray, np.ndarray | None, Source]:
    """Upright (H, W, 1 or 3) colour and (H, W, 1) alpha in the file's own type, and their description.

    The file must hold one whole picture. `as_shown` applies the look-up table of a microscope's file.
    """
    with _open(path) as contents:
        source, count = contents.sources[0], len(contents.sources)
        if count > 1:
            shape = (*contents.arrangement.shape, source.height, source.width)
            raise CostaError(f"it is a stack of {count} pages, of shape {shape}; save one page to its own file")
        _check_limits(contents, path)
        samples, source = as_rgb(*_decode(source))
        if samples.shape[2] > source.colours + 1:
            raise CostaError(f"its {samples.shape[2]} channels are not marked as grey, RGB or CMYK with alpha")
        if samples.dtype.kind == "f" and not np.isfinite([samples.min(), samples.max()]).all():
            raise CostaError("it holds NaN or infinite values")
        if as_shown and source.show:
            samples = source.show(samples)
    if samples.shape[2] in (2, 4):
        return samples[..., :-1], samples[..., -1:], source
    return samples, None, source


def _check_limits(contents: Contents, path: Path, scale: float = 1) -> None:
    scale = min(scale, MAX_PIXELS)  # 1e308 would overflow
    sizes = [math.prod(enlarged_size(source.height, source.width, scale)) for source in contents.sources]
    total = sum(size * len(source.parts) for size, source in zip(sizes, contents.sources, strict=True))
    for pixels, limit, kind in ((max(sizes), MAX_PIXELS, "an image"), (total, MAX_STACK_PIXELS, "a stack")):
        if pixels > limit:
            excess = f"{-(-pixels // 10**6)} megapixels; the limit for {kind} is {limit // 10**6} megapixels"
            raise CostaError(f"it has {excess}" if scale == 1 else f"it would give {excess}")
    if Path(path).is_file():
        check_stored_size(round(total / scale**2), [Path(path).stat().st_size])


def _decode(source: Source) -> tuple[np.ndarray, Source]:
    samples = _checked(source.decode())
    if source.mosaic:
        samples, source = (
            mosaic.developed(samples[..., 0], source.mosaic, source.blank),
            replace(source, channels="RGB"),
        )
    if source.transposed:
        samples = samples.swapaxes(0, 1)
        source = replace(source, dpi=source.dpi[::-1] if source.dpi else None)
    if source.orientation in _ROWS_FLIPPED:
        samples = samples[::-1]
    if source.orientation in _COLUMNS_FLIPPED:
        samples = samples[:, ::-1]
    return samples, replace(source, channels=source.channels or usual_channels(samples.shape[2]))


@contextmanager
def _open(path: Path) -> Iterator[Contents]:
    with naming_failures(path), Input(path) as given:
        yield recognized(given).open(given)


@contextmanager
def naming_failures(path: Path | str) -> Iterator[None]:
    """Give every failure inside the block the file's name."""
    try:
        yield
    except CostaError as error:
        raise CostaError(f"cannot read {path}: {error}") from error
    except MemoryError as error:
        raise CostaError(f"cannot read {path}: not enough memory") from error
    except Exception as error:  # Decoders raise nearly any type on a damaged file.
        cause = getattr(error, "strerror", None) or f"it is truncated or corrupt ({first_line(error)})"
        raise CostaError(f"cannot read {path}: {cause}") from error


def _checked(samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "c":
        raise CostaError("it holds complex numbers; save their magnitude")
    if samples.dtype.kind not in "uif":
        raise CostaError(f"it holds {samples.dtype}, not numbers")
    if samples.ndim != 3:
        raise CostaError("its header is corrupt")
    if samples.size == 0:
        raise CostaError("it has no pixels")
    return samples.astype(samples.dtype.newbyteorder("="), copy=False)
