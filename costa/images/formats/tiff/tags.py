"""The tags of a TIFF page that still hold for the restored image."""

import re
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD
from tifffile import PLANARCONFIG, RESUNIT, TiffPage

from costa.images import exif
from costa.images.formats.format import Source
from costa.images.formats.tiff import geo
from costa.images.metadata import Kept, TiffMetadata

PROCESSING, DESCRIPTION, XMP, IPTC, NO_DATA = 11, 270, 700, 33723, 42113
# Document, camera, page name, software, date, artist, computer, rating, copyright, and Windows' title to subject.
CREDITS = (269, 271, 272, 285, 305, 306, 315, 316, 18246, 33432, *range(40091, 40096))
# The settings of electron microscopes, which state the pixel size in forms of their own.
INSTRUMENT = (34118, 34680, 34682)
IMAGEJ = (50838, 50839)
# Other tags may point into the old file. The last are GeoTIFF's keys and ImageJ's.
_OWN = {*INSTRUMENT, geo.GDAL, NO_DATA, *IMAGEJ}
_KEPT = {*CREDITS, *_OWN, *geo.PLACE, 297, geo.KEYS, 34736, 34737}
# Those that say how the samples are stored, and those that are read apart.
_UNDERSTOOD = {PROCESSING, XMP, IPTC, IFD.Exif, IFD.GPSInfo, 34675, *range(254, 348), *range(512, 533), 32997, 32998}
_ONLY_SHAPE = re.compile(rb'\{"shape": \[[\d, ]*\](, "axes": "\w*")?\}')
_UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


def described(source: Source, page: TiffPage, as_stored: bool) -> Source:
    """`source` with the page's metadata. `as_stored` says that no palette or inversion is applied to its samples."""
    tags: list[Any] = []
    for tag in page.tags.values():
        if tag.code in _KEPT or tag.code in (DESCRIPTION, XMP, IPTC):
            with suppress(ValueError, struct.error):  # a damaged tag
                tags.append(tag.astuple())
    resolution = page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None
    per_inch = _UNITS_PER_INCH.get(page.resolutionunit)
    descriptions = tuple(_bytes(tag[3]).rstrip(b"\0") for tag in tags if tag[0] == DESCRIPTION)
    codes = {tag[0] for tag in tags}
    worded = any(text and not _ONLY_SHAPE.fullmatch(text) for text in descriptions)
    tiff = TiffMetadata(
        byteorder=page.parent.byteorder,
        descriptions=descriptions,
        kept=(Kept.MAP_PLACE,) * bool(codes & {*geo.PLACE}) + (Kept.TIFF,) * bool(worded or codes & _OWN),
        page=page.index if page.parent.is_ome else 0,
        file_name=page.parent.filehandle.name,
        tags=tuple(tag for tag in tags if tag[0] in _KEPT),
        resolution=resolution,
        resolution_unit=int(page.resolutionunit),
        planar=page.planarconfig == PLANARCONFIG.SEPARATE,
        imagej=page.parent.is_imagej,
        photometric=page.photometric if as_stored else None,
        colormap=page.colormap if source.channels == "L" else None,
    )
    return replace(
        source,
        tiff=tiff,
        # OME's own sizes describe the stored pixels, and its readers ignore the tag.
        orientation=1 if page.parent.is_ome else page.tags.valueof("Orientation", 1),
        icc_profile=page.iccprofile,
        dpi=(resolution[0] * per_inch, resolution[1] * per_inch) if resolution and per_inch else None,
        exif=exif_of(page),
        iptc=next((_bytes(tag[3]) for tag in tags if tag[0] == IPTC), None),
        xmp=next((_bytes(tag[3]) for tag in tags if tag[0] == XMP), None),
        blank=_blank(page),
    )


def left_out(page: TiffPage) -> tuple[str, ...]:
    names = [tag.name for tag in page.tags.values() if tag.code not in _KEPT | _UNDERSTOOD]
    return (f"the TIFF tags {', '.join(names)}",) if names else ()


def _bytes(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode()


def _blank(page: TiffPage) -> float | None:
    try:
        return float(page.tags.valueof(NO_DATA))
    except (TypeError, ValueError):
        return None


def exif_of(page: TiffPage) -> bytes | None:
    """What a JPEG would hold as EXIF data, if the page says more than which program wrote it."""
    wanted = (*CREDITS, IFD.Exif, IFD.GPSInfo)
    if not any(code in page.tags for code in wanted if code not in (269, 285, 305)):
        return None
    data = Image.Exif()
    data.endian, data.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    try:
        data.load_from_fp(page.parent.filehandle, page.offset)  # type: ignore[arg-type]
        caption = not (page.parent.is_imagej or page.parent.is_ome or page.is_shaped) and len(page.description) < 2000
        for code in set(data) - {*wanted, *[DESCRIPTION] * caption}:
            del data[code]
        data.bigtiff = False
        return exif.bare(data.tobytes())
    except Exception:  # Pillow raises nearly any type on odd tags. The writer says that the data is left out.
        return b"broken"
