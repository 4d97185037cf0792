"""TIFF's line in the table."""

from dataclasses import replace

from costa.images.formats.format import Format
from costa.images.formats.tiff.ome import PIXEL_TYPES
from costa.images.formats.tiff.reading import open_tiff
from costa.images.formats.tiff.writing import OME_SUFFIXES, write_tiff
from costa.images.metadata import Kept

TIFF = Format(
    name="TIFF",
    suffixes=(".tif", ".tiff"),
    magic=rb"II[*+]\0|MM\0[*+]",
    open=open_tiff,
    write=write_tiff,
    dtypes=None,
    cmyk=True,
    stacks=True,
    mixed=True,
    keeps=(
        Kept.EXIF,
        Kept.XMP,
        Kept.IPTC,
        Kept.PROFILE,
        Kept.DPI,
        Kept.SPACING,
        Kept.INTERVAL,
        Kept.OPTICS,
        Kept.MAP_PLACE,
        Kept.ORIGIN,
        Kept.TIFF,
    ),
)
OME_TIFF = replace(TIFF, name="OME-TIFF", suffixes=OME_SUFFIXES, dtypes=PIXEL_TYPES)
