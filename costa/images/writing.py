"""Write images with the depth, alpha, axes and metadata that they came with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from costa.atomic import atomic_path
from costa.errors import CostaError, first_line
from costa.images import photo_writing
from costa.images.extras import EXTRA_SUFFIXES, missing
from costa.images.fits import write_fits
from costa.images.levels import opaque_level, quantise
from costa.images.metadata import Metadata, usual_channels
from costa.images.picture import Picture, full_scale
from costa.images.stack import Frame, Stack
from costa.images.tiff_descriptions import is_ome
from costa.images.tiff_writing import write_tiff


def check_writable(picture: Picture, path: Path) -> None:
    """Raise unless the format that `path` names can keep the picture's depth, alpha and size."""
    transparent = picture.alpha is not None and bool(picture.alpha.min() < 1)
    _check(_Needs({picture.dtype}, transparent, max(picture.pixels.shape)), path)


def check_stack_writable(stack: Stack, path: Path, scale: int = 1) -> None:
    """Raise unless the format that `path` names can keep the stack, once it is enlarged `scale` times."""
    frames = stack.frames
    dtypes = {frame.samples.dtype.name for frame in frames if not frame.metadata.lossy_depth}
    longest = scale * max(max(frame.samples.shape[:2]) for frame in frames)
    mixed = not stack.uniform and not (stack.arrangement.fits and _FORMATS.get(path.suffix.lower()) is _FITS)
    _check(_Needs(dtypes, any(map(_is_transparent, frames)), longest, len(stack.planes), mixed), path)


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


def write_stack(stack: Stack, path: Path) -> list[str]:
    """As `write_picture`, for a stack that has passed the check. Returns a line for each thing that was not kept."""
    suffix = path.suffix.lower()
    form = _FORMATS[suffix]
    losses = [f"{suffix} cannot keep {what}" for what in _metadata(stack) if what not in form.keeps]
    if form.narrows and stack.frames[0].metadata.lossy_depth:
        losses.append(f"{suffix} is written with 8 bits; .png keeps them all")
    stack = replace(stack, frames=[_fitted(frame, form) for frame in stack.frames])
    with atomic_path(path) as partial, partial.open("w+b") as file:
        try:
            losses += form.write(file, stack, path.name) or []
        except (RuntimeError, ValueError) as error:  # as encoders raise on metadata that breaks their standard
            raise CostaError(f"cannot write {path}: {first_line(error)}") from error
    return losses


def _samples(picture: Picture, path: Path) -> np.ndarray:
    """(H, W, C) samples of the picture's type, with alpha last."""
    pixels, alpha, dtype = picture.pixels, picture.alpha, np.dtype(picture.dtype)
    if pixels.ndim != 3 or len(pixels) not in (1, 3):
        raise CostaError(f"cannot write {path}: the pixels are {pixels.shape}, not (1 or 3, H, W)")
    planes = [(plane, picture.offset, picture.scale) for plane in pixels]
    if alpha is not None and _FORMATS[path.suffix.lower()].alpha:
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


def _fitted(frame: Frame, form: "_Format") -> Frame:
    """Without what the check allowed the format to drop: opaque alpha, and the last bits of a lossy photograph."""
    samples, metadata = frame.samples, frame.metadata
    if metadata.alpha is not None and not form.alpha:
        samples = np.delete(samples, metadata.alpha, 2)
        metadata = replace(metadata, channels=metadata.channels.replace("A", ""))
    if metadata.lossy_depth and form.narrows:
        samples = np.dstack([np.rint(plane / np.float32(257)).astype(np.uint8) for plane in np.moveaxis(samples, 2, 0)])
    return Frame(samples, metadata)


_EXIF, _XMP, _CODED_COLOUR = "the EXIF data", "the XMP data", "the colour space, so colours will look wrong"
_HEADER, _CALIBRATION = "the FITS header", "the ImageJ or OME metadata, with the pixel size"


def _metadata(stack: Stack) -> list[str]:
    metadata = stack.frames[0].metadata
    tiff = metadata.tiff
    held = {
        _EXIF: metadata.exif,
        _XMP: metadata.xmp,
        _CODED_COLOUR: b"cICP" in dict(metadata.png_colour) and not metadata.icc_profile,
        _HEADER: stack.arrangement.fits,
        _CALIBRATION: tiff and any(b"\nunit=" in text or is_ome(text) for text in tiff.descriptions),
    }
    return [what for what, present in held.items() if present]


@dataclass(frozen=True)
class _Needs:
    dtypes: set[str]
    transparent: bool
    longest_side: int
    planes: int = 1
    mixed: bool = False


_Writer = Callable[[BinaryIO, Stack, str], list[str] | None]


@dataclass(frozen=True)
class _Format:
    write: _Writer
    dtypes: tuple[str, ...] | None = ("uint8",)
    alpha: bool = True
    longest_side: int = 2**31 - 1
    stacks: bool = False
    mixed: bool = False
    keeps: tuple[str, ...] = (_EXIF, _XMP)
    ten_bits: bool = False

    @property
    def narrows(self) -> bool:
        return self.dtypes == ("uint8",) and not self.ten_bits

    def loss(self, needs: _Needs) -> str | None:
        """What of the image this format cannot keep."""
        if needs.planes > 1 and not self.stacks:
            return f"{needs.planes} planes"
        if needs.mixed and not self.mixed:
            return "planes of different sizes or types"
        if self.dtypes and (others := sorted(needs.dtypes - set(self.dtypes))):
            return f"{'16-bit' if others[0] == 'uint16' else others[0]} samples"
        if needs.transparent and not self.alpha:
            return "the alpha channel"
        if needs.longest_side > self.longest_side:
            return f"a side of more than {self.longest_side} pixels"
        return None


def _check(needs: _Needs, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise CostaError(f"cannot write {path}: its name must end in one of {', '.join(sorted(_FORMATS))}")
    if suffix in EXTRA_SUFFIXES and (advice := missing(EXTRA_SUFFIXES[suffix])):
        raise CostaError(f"cannot write {path}: {advice}")
    if loss := _FORMATS[suffix].loss(needs):
        able = [other for other in (".png", ".tif", ".npy") if not _FORMATS[other].loss(needs)]
        raise CostaError(f"cannot write {path}: {suffix} cannot keep {loss}; use {' or '.join(able[:2])}")


def _one_frame(write: Callable[[BinaryIO, Frame], list[str]]) -> _Writer:
    return lambda file, stack, _: write(file, stack.frames[0])


def _write_npy(file: BinaryIO, stack: Stack, _: str) -> None:
    np.save(file, np.ascontiguousarray(stack.array()), allow_pickle=False)


_JPEG = _Format(_one_frame(photo_writing.write_jpeg), alpha=False, longest_side=65_500)
_TIFF = _Format(write_tiff, None, stacks=True, mixed=True, keeps=(_EXIF, _XMP, _CALIBRATION))
_HEIC = _Format(
    _one_frame(photo_writing.write_heic), longest_side=16_384, keeps=(_EXIF, _XMP, _CODED_COLOUR), ten_bits=True
)
_FITS = _Format(
    lambda file, stack, _: write_fits(file, stack),
    (*(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64"),
    alpha=False,
    stacks=True,
    keeps=(_HEADER,),
)
_FORMATS = {
    ".avif": _Format(_one_frame(photo_writing.write_avif), longest_side=32_768),
    ".bmp": _Format(_one_frame(photo_writing.write_bmp), alpha=False, keeps=()),
    ".npy": _Format(_write_npy, None, stacks=True, keeps=()),
    ".png": _Format(_one_frame(photo_writing.write_png), ("uint8", "uint16"), keeps=(_EXIF, _XMP, _CODED_COLOUR)),
    ".webp": _Format(_one_frame(photo_writing.write_webp), longest_side=16_383),
    **dict.fromkeys((".jfif", ".jpe", ".jpeg", ".jpg"), _JPEG),
    **dict.fromkeys((".tif", ".tiff"), _TIFF),
    **{suffix: _FITS if extra == "fits" else _HEIC for suffix, extra in EXTRA_SUFFIXES.items()},
}
