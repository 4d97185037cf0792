"""TIFF files: which pages are images, what their channels are, and how they stack up."""

import json
import logging
import math
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffFile, TiffPage, TiffPageSeries

from costa.errors import CostaError
from costa.images.acquisition import Acquisition, micrometres, positive, seconds
from costa.images.formats.arrays import array_sources, check_frame_count, guess_layout
from costa.images.formats.format import Contents, Source
from costa.images.formats.tiff import ome
from costa.images.formats.tiff.samples import as_shown, stored_samples
from costa.images.formats.tiff.tags import described, left_out
from costa.images.levels import full_scale
from costa.images.metadata import Layout
from costa.images.stack import Arrangement, Series
from costa.images.streams import Input

# Without a handler, its remarks on files that it reads well would be printed raw.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_COLOURS: dict[int, str] = {
    PHOTOMETRIC.MINISWHITE: "L",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.YCBCR: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
}
# The mean step, out of 65535, between a palette's entries, under which it is a ramp for intensities.
_RAMP_STEP = 3000
_ONE_OF_A_SET = "it is one of a set of OME files, which name each other: restore them all into a folder of their own"


def open_tiff(given: Input) -> Contents:
    file = given.file
    tiff = TiffFile(file, _multifile=False)  # An OME file may name others, and those are not ours to open.
    check_frame_count(len(tiff.pages))
    series = _only_series(tiff)
    every = [page.aspage() for page in tiff.pages]
    pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
    if not pages:
        raise CostaError("the TIFF file is truncated or corrupt")
    if _breaks_off(tiff):
        raise CostaError(f"the TIFF file is truncated: it points to a page after number {len(every)} that is not there")
    xml = (tiff.ome_metadata or "").encode()
    if (expected := max(ome.expected_pages(xml, given.path.name), _shaped_pages(pages[0]))) > len(every):
        raise CostaError(f"it is truncated, or has lost planes: it describes {expected}, and holds {len(every)}")

    pages = _as_described(tiff, pages) if xml else pages

    @cache
    def content() -> bytes:
        file.seek(0)
        return file.read()

    if series is not None and (layout := _array_layout(tiff, series, pages)):
        contents = _from_array(series, layout, pages[0])
    else:
        if (tiff.imagej_metadata or {}).get("images", 1) > len(pages):
            raise CostaError("the TIFF file is truncated")
        sources = [_source(page, content) for page in pages]
        contents = Contents(sources, _arrangement(series, pages))
    contents = _acquired(contents, tiff, pages, xml)
    notes, warnings, lost = [], [], left_out(pages[0])
    if any(page.subifds for page in pages) or (len(every) > len(pages) and not tiff.is_lsm):
        notes.append("its thumbnails, masks and reduced copies are left out")
    if not all(ome.own_files(xml, given.path.name).values()):
        warnings.append(_ONE_OF_A_SET)
    arrangement = replace(contents.arrangement, left_out=lost, notes=(*notes,), warnings=(*warnings,))
    return replace(contents, arrangement=arrangement)


def _acquired(contents: Contents, tiff: TiffFile, pages: list[TiffPage], xml: bytes) -> Contents:
    """With how each image was taken, and with the series of an OME file that has several."""
    sources, arrangement = contents.sources, contents.arrangement
    found = ome.acquisitions(xml) or [_calibration(tiff)]
    each = found[:1] * len(sources)
    if len(found) > 1 and len(found) == len(tiff.series) and _in_order(tiff.series, pages):
        outer = [(series, series.ndim - series.keyframe.ndim) for series in tiff.series]
        several = tuple(Series(series.shape[:count], series.axes[:count], series.name) for series, count in outer)
        each = [one for one, series in zip(found, several, strict=True) for _ in range(math.prod(series.shape))]
        arrangement = replace(arrangement, series=several)
    return Contents([replace(source, acquisition=one) for source, one in zip(sources, each, strict=True)], arrangement)


def _calibration(tiff: TiffFile) -> Acquisition:
    """As ImageJ or a Zeiss LSM states it."""
    if lsm := tiff.lsm_metadata:
        z, y, x = (positive(lsm.get(f"VoxelSize{axis}"), 1e6) for axis in "ZYX")
        return Acquisition(spacing=(z, y, x), interval=positive(lsm.get("TimeIntervall")))
    facts = tiff.imagej_metadata or {}
    units = [micrometres(str(facts.get(f"{axis}unit", facts.get("unit")))) for axis in "zyx"]
    sizes = [facts.get("spacing"), *(count and 1 / count for count in tiff.pages.first.resolution[::-1])]
    z, y, x = map(positive, sizes, units)
    return Acquisition(spacing=(z, y, x), interval=positive(facts.get("finterval"), seconds(facts.get("tunit", "s"))))


def _as_described(tiff: TiffFile, pages: list[TiffPage]) -> list[TiffPage]:
    """In the order of the axes. An OME file may store them as they were taken."""
    with suppress(Exception):  # The pages can be read without understanding their description.
        by_offset, wanted = {page.offset: page for page in pages}, [page for series in tiff.series for page in series]
        offsets = [page.offset for page in wanted if page is not None]
        if sorted(offsets) == sorted(by_offset):
            return [by_offset[offset] for offset in offsets]
    return pages


def _only_series(tiff: TiffFile) -> TiffPageSeries | None:
    try:
        series = tiff.series
    except Exception:  # The pages can be read without understanding their description.
        return None
    return series[0] if len(series) == 1 or (series and tiff.is_lsm) else None


def _shaped_pages(first: TiffPage) -> int:
    """How many tifffile wrote, if it says so. Another program may have copied its words to a picture of its own."""
    with suppress(ValueError, TypeError, KeyError):
        facts = json.loads(first.shaped_description or "")
        outer, inner = facts["shape"][: -first.ndim], facts["shape"][-first.ndim :]
        if tuple(inner) == first.shape and not facts.get("truncated") and first.software.startswith("tifffile"):
            return math.prod(outer)
    return 0


def _breaks_off(tiff: TiffFile) -> bool:
    handle, form = tiff.filehandle, tiff.tiff
    if (place := tiff.pages.next_page_offset) is None:
        return False
    handle.seek(place)
    pointer = handle.read(form.offsetsize)
    return len(pointer) == form.offsetsize and struct.unpack(form.offsetformat, pointer)[0] >= handle.size


def _array_layout(tiff: TiffFile, series: TiffPageSeries, pages: list[TiffPage]) -> Layout | None:
    """The last axes of the series, if the images are not simply the pages."""
    # tifffile stores an (H, W, C) array as H pages, unless it is told otherwise or C is 3 or 4.
    unnamed = series.kind == "shaped" and series.axes.endswith("QYX")
    if unnamed and series.shape[-1] < series.shape[-2] and guess_layout(series.shape) == "HWC":
        return "HWC"
    # ImageJ and MetaMorph may describe a whole stack on its first page.
    if tiff.is_lsm or series.is_truncated or pages[0].imagedepth > 1 or (tiff.is_stk and len(pages) == 1):
        return "HWC" if series.axes.endswith("S") else "CHW" if series.axes.endswith("SYX") else "HW"
    return None


def _from_array(series: TiffPageSeries, layout: Layout, page: TiffPage) -> Contents:
    sources = array_sources(series.shape, series.asarray, layout)
    if page.photometric == PHOTOMETRIC.RGB and sources[0].channels == "LLL" and not page.parent.is_lsm:
        sources = [replace(source, channels="RGB") for source in sources]
    first = described(sources[0], page, as_stored=sources[0].channels == "L")
    assert first.tiff is not None
    first = replace(first, tiff=replace(first.tiff, planar=layout == "CHW"))
    assert first.tiff is not None
    later = replace(first, tiff=replace(first.tiff, descriptions=(), tags=()), exif=None, xmp=None, iptc=None)
    shape = series.shape[: -len(layout)]
    return Contents(
        [first, *(replace(later, decode=source.decode) for source in sources[1:])],
        Arrangement(shape=shape, axes=_named(series.axes[: len(shape)])),
    )


def _arrangement(series: TiffPageSeries | None, pages: list[TiffPage]) -> Arrangement:
    if series is not None and series.shape[-len(pages[0].shape) :] == pages[0].shape:
        shape = series.shape[: -len(pages[0].shape)]
        if math.prod(shape) == len(pages) and (series.kind != "ome" or _in_order([series], pages)):
            return Arrangement(shape=shape, axes=_named(series.axes[: len(shape)]))
    return Arrangement(shape=(len(pages),) if len(pages) > 1 else ())


def _in_order(several: list[TiffPageSeries], pages: list[TiffPage]) -> bool:
    return [page and page.offset for series in several for page in series] == [page.offset for page in pages]


def _named(axes: str) -> str:
    return "" if set(axes) <= set("QI") else axes


def _source(page: TiffPage, content: Callable[[], bytes]) -> Source:
    if page.photometric not in _COLOURS:
        name = getattr(page.photometric, "name", page.photometric)
        raise CostaError(f"its colour space is {name}; save it as grey or RGB")
    colours, channels, as_stored = len(_COLOURS[page.photometric]), _channels(page), _holds_intensities(page)

    def decode() -> np.ndarray:
        samples = stored_samples(page, content)
        return samples if as_stored else as_shown(samples, page, colours)

    if page.photometric == PHOTOMETRIC.PALETTE and not as_stored:
        channels = "RGB" if len(channels) == 1 else "RGBA"
    source = Source(
        height=int(page.imagelength),
        width=int(page.imagewidth),
        decode=decode,
        show=(lambda samples: as_shown(samples, page, colours)) if as_stored else None,
        channels=channels,
        layout="CHW" if page.planarconfig == PLANARCONFIG.SEPARATE and channels.startswith("LL") else "HW",
    )
    return described(source, page, as_stored)


def _channels(page: TiffPage) -> str:
    colours = _COLOURS[page.photometric]
    if (further := page.samplesperpixel - len(colours)) < 0:
        raise CostaError(f"its {page.samplesperpixel} channels are too few for {colours}")
    if not further:
        return colours
    # Old programs write RGBA without saying what the fourth sample is.
    alpha = page.extrasamples[0] != EXTRASAMPLE.UNSPECIFIED if page.extrasamples else colours != "L" and further == 1
    if alpha and _is_four_planes(page):
        return "LLLL"
    return colours + "A" * alpha + "L" * (further - alpha)


def _is_four_planes(page: TiffPage) -> bool:
    """tifffile marks any (4, H, W) array as RGBA by default. Real alpha is opaque somewhere."""
    default = page.is_shaped and page.axes == "SYX" and page.extrasamples == (EXTRASAMPLE.UNASSALPHA,)
    if not default or page.samplesperpixel != 4 or page.dtype is None:
        return False
    return bool(page.asarray()[3].max() != full_scale(page.dtype))


def _holds_intensities(page: TiffPage) -> bool:
    """Whether the palette or the inversion is only a way to look at a microscope's counts."""
    if not (page.parent.is_imagej or page.parent.is_ome) or page.samplesperpixel > 1 or page.bitspersample % 8:
        return False
    if page.photometric != PHOTOMETRIC.PALETTE:
        return page.photometric == PHOTOMETRIC.MINISWHITE
    steps = np.trim_zeros(np.abs(np.diff(np.asarray(page.colormap, int))).mean(0), "b")
    return bool(steps.size and steps.mean() < _RAMP_STEP)
