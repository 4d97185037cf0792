"""Write a stack as TIFF: the same pages in the same order, so that what describes them stays true."""

import struct
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.ExifTags import IFD
from tifffile import PHOTOMETRIC, RESUNIT, TiffFile, TiffWriter

from costa.images.colour import fitting_profile
from costa.images.exif import updated_exif, updated_xmp
from costa.images.formats.tiff import geo
from costa.images.formats.tiff import tags as tiff_tags
from costa.images.formats.tiff.descriptions import (
    has_axes,
    is_planar,
    is_shaped,
    new_description,
    page_shape,
    updated_description,
    with_creator,
)
from costa.images.formats.tiff.new_ome import new_ome
from costa.images.formats.tiff.ome import PIXEL_TYPES, is_ome
from costa.images.metadata import Kept, Tag
from costa.images.stack import Frame, Stack
from costa.images.streams import Output

# Past this many bytes of samples, a classic TIFF's offsets may overflow.
_CLASSIC_BYTES = 2**32 - 2**27
OME_SUFFIXES = (".ome.tif", ".ome.tiff")
_BYTE, _ASCII, _SHORT, _LONG, _UNDEFINED, _LONG8 = 1, 2, 3, 4, 7, 16


def write_tiff(output: Output, stack: Stack) -> list[str]:
    # OME-XML that is kept names its planes by their pages.
    frames = sorted(stack.frames, key=lambda frame: frame.metadata.tiff.page if frame.metadata.tiff else 0)
    file, first, losses, ome = output.file, frames[0], [], None
    if _needs_ome(stack, _descriptions(first, stack, output.name), output.name):
        ome, frames = new_ome(stack, output.provenance)
        first = frames[0]
    big = sum(frame.samples.nbytes for frame in stack.frames) > _CLASSIC_BYTES
    byteorder: Any = first.metadata.tiff.byteorder if first.metadata.tiff else "<"
    try:
        credit_tags, directories = _exif(first)
    except Exception:  # Pillow raises nearly any type on odd tags.
        credit_tags, directories = [], {}
        losses.append("its EXIF data is broken, and is left out")
    with TiffWriter(file, bigtiff=big, byteorder=byteorder, ome=False, shaped=False) as writer:
        for number, frame in enumerate(frames):
            descriptions, tags = _descriptions(frame, stack, output.name), _tags(frame)
            if number == 0:
                descriptions = [with_creator(text, output.provenance) for text in descriptions]
                if ome:
                    descriptions = [ome, *(t for t in descriptions if not is_shaped(t))]
                elif stack.uniform and _needs_axes(stack) and not any(map(has_axes, descriptions)):
                    descriptions.insert(0, new_description(stack))
                tags += [tag for tag in credit_tags if not frame.metadata.tiff]
                if output.provenance:
                    tags.append((tiff_tags.PROCESSING, _ASCII, 0, output.provenance.encode(), True))
                # tifffile refuses the tags that point to directories, so their neighbours hold their places.
                tags += [(code - 1, _LONG8 if big else _LONG, 1, 0, True) for code in directories]
            tags = [(tiff_tags.DESCRIPTION, _ASCII, 0, text, True) for text in descriptions] + tags
            samples = np.moveaxis(frame.loaded(), -1, 0) if is_planar(frame) else frame.loaded()
            writer.write(samples.reshape(page_shape(frame)), extratags=tags, **_options(frame))
    if directories:
        _append(file, directories)
    return losses + _stale(first) + _lost_by_cropping(first, ome is not None)


def _needs_ome(stack: Stack, descriptions: list[bytes], name: str) -> bool:
    """If the name promises it, or nothing else would say how the stack was taken."""
    if any(map(is_ome, descriptions)) or any(frame.samples.dtype.name not in PIXEL_TYPES for frame in stack.frames):
        return False
    how, imagej = stack.acquisition, any(text.startswith(b"ImageJ=") for text in descriptions)
    told = any(how.spacing) or how.interval or how.has_optics or stack.arrangement.series
    return name.lower().endswith(OME_SUFFIXES) or bool(told and not imagej)


def _needs_axes(stack: Stack) -> bool:
    """Whether the pages alone would lose the stack's shape."""
    return bool(stack.arrangement.axes) or len(stack.arrangement.shape) > 1 or stack.arrangement.shape == (1,)


def _descriptions(frame: Frame, stack: Stack, name: str) -> list[bytes]:
    old = frame.metadata.tiff.descriptions if frame.metadata.tiff else ()
    return [new for text in old if (new := updated_description(text, frame, stack, name))]


def _options(frame: Frame) -> dict[str, Any]:
    metadata, tiff = frame.metadata, frame.metadata.tiff
    further = metadata.channels[metadata.colours + metadata.cmyk :]
    options: dict[str, Any] = {
        "photometric": "separated" if metadata.cmyk else "rgb" if metadata.colours == 3 else "minisblack",
        "planarconfig": None if len(metadata.channels) == 1 else "separate" if is_planar(frame) else "contig",
        "extrasamples": ["unassalpha" if letter == "A" else "unspecified" for letter in further] or None,
        "iccprofile": fitting_profile(metadata.icc_profile, metadata.colours + metadata.cmyk),
        "resolution": metadata.dpi,
        "resolutionunit": RESUNIT.INCH if metadata.dpi else None,
        "software": False,
        "metadata": None,
    }
    if tiff and tiff.imagej:  # ImageJ finds a stack's planes by their places, so they must lie end to end.
        options["contiguous"] = True
    else:  # With a predictor, ImageJ would read garbage.
        options["compression"] = "zlib"
    if all(sizes := metadata.acquisition.spacing[1:]) and not metadata.dpi:  # for readers that know no OME
        options |= {
            "resolution": tuple(1e4 / (size or 1) for size in sizes[::-1]),
            "resolutionunit": RESUNIT.CENTIMETER,
        }
    if tiff:
        fits = tiff.colormap is not None and np.shape(tiff.colormap)[1] == 256**frame.samples.itemsize
        options["colormap"] = tiff.colormap if fits or (tiff.imagej and frame.samples.dtype != np.uint8) else None
        if tiff.photometric is not None and (fits or tiff.photometric != PHOTOMETRIC.PALETTE):
            options["photometric"] = tiff.photometric
        if tiff.resolution and _is_calibrated(frame):
            resolution = tiff.resolution[::-1] if metadata.transposed else tiff.resolution
            options["resolution"] = tuple(np.multiply(metadata.zoom, resolution).tolist())
            options["resolutionunit"] = tiff.resolution_unit if tiff.resolution_unit in (2, 3) else RESUNIT.NONE
    return options


def _is_calibrated(frame: Frame) -> bool:
    """One pixel for each unit, with no unit, is how programs say that they know no size."""
    tiff = frame.metadata.tiff
    assert tiff is not None
    has_unit = tiff.resolution_unit != RESUNIT.NONE or any(b"\nunit=" in text for text in tiff.descriptions)
    return has_unit or tiff.resolution != (1, 1)


def _tags(frame: Frame) -> list[Tag]:
    metadata, tags = frame.metadata, []
    if tiff := metadata.tiff:
        tags = [tag for tag in tiff.tags if not (metadata.resized and tag[0] in tiff_tags.INSTRUMENT)]
        tags = [tag for tag in tags if not (metadata.origin and tag[0] in tiff_tags.IMAGEJ)]
        tags = geo.placed(tags, metadata, tiff.byteorder)
    if metadata.iptc:
        tags.append((tiff_tags.IPTC, _UNDEFINED, len(metadata.iptc), metadata.iptc, True))
    if xmp := updated_xmp(metadata, *frame.samples.shape[:2]):
        tags.append((tiff_tags.XMP, _BYTE, len(xmp), xmp, True))
    return tags


def _stale(frame: Frame) -> list[str]:
    tiff = frame.metadata.tiff
    if tiff is None or not frame.metadata.resized:
        return []
    losses = []
    if any(tag[0] in tiff_tags.INSTRUMENT for tag in tiff.tags):
        losses.append("the instrument's own tags are left out, because they state the old pixel size")
    texts = [*tiff.descriptions, *(tag[3][:64] for tag in tiff.tags if tag[0] == 50839)]
    if any(mark in text for text in texts for mark in (b"ROIRef", b"roi ", b" ior", b"\noverlay=")):
        losses.append("its regions of interest are still in pixels of the input")
    return losses


def _lost_by_cropping(frame: Frame, has_new_ome: bool) -> list[str]:
    origin, tiff = frame.metadata.origin, frame.metadata.tiff
    texts, codes = (tiff.descriptions, {tag[0] for tag in tiff.tags}) if tiff else ((), set())
    is_placed = has_new_ome or codes & {*geo.PLACE} or any(text.startswith(b"ImageJ=") for text in texts)
    lost = {
        f"a plain TIFF cannot keep {Kept.ORIGIN}; .ome.tif can": any(origin or ()) and not is_placed,
        "of the input's OME-XML, a region keeps only the axes, spacing, place and optics": any(map(is_ome, texts)),
        "a region is without ImageJ's labels, overlays and colour tables": codes & {*tiff_tags.IMAGEJ},
    }
    return [line for line, applies in lost.items() if origin and applies]


def _exif(frame: Frame) -> tuple[list[Tag], dict[int, dict[int, Any]]]:
    """The tags that go into the page's own directory, and the directories that it points to."""
    if not frame.metadata.exif:
        return [], {}
    if (content := updated_exif(frame.metadata, *frame.samples.shape[:2])) is None:
        raise ValueError("broken EXIF data")
    data = Image.Exif()
    data.load(content)
    tags: list[Tag] = []
    for code in (tiff_tags.DESCRIPTION, *tiff_tags.CREDITS):
        if isinstance(value := data.get(code), str) and value.strip("\0 "):
            tags.append((code, _ASCII, 0, value.encode("latin-1", "replace"), True))
        elif isinstance(value, bytes) and value:
            tags.append((code, _BYTE, len(value), value, True))
        elif isinstance(value, int):
            tags.append((code, _SHORT, 1, value, True))
    directories = {int(code): dict(data.get_ifd(code)) for code in (IFD.Exif, IFD.GPSInfo) if data.get_ifd(code)}
    directories.get(IFD.Exif, {}).pop(IFD.Interop, None)  # It is for JPEG files. A profile says what it does.
    for code, entries in directories.items():
        _packed(code, entries, b"II*\0\0\0\0\0", 0)  # to fail now, before the pixels are written
    return tags, directories


def _packed(code: int, entries: dict[int, Any], header: bytes, offset: int) -> bytes:
    directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
    directory.update(entries)
    return directory.tobytes(offset)


def _append(file: BinaryIO, directories: dict[int, dict[int, Any]]) -> None:
    """Add the directories at the end, and turn the tags that held their places into pointers to them."""
    file.seek(0)
    tiff = TiffFile(file)
    form, tags = tiff.tiff, tiff.pages.first.tags
    file.seek(0)
    header = file.read(2 * form.offsetsize)
    for code, entries in directories.items():
        file.write(bytes(file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(_packed(code, entries, header, offset))
        file.seek(tags[code - 1].offset)
        file.write(struct.pack(form.byteorder + "H", code))
        file.seek(tags[code - 1].valueoffset)
        file.write(struct.pack(form.offsetformat, offset))
