"""TIFF's line in the table."""

from costa.images.formats.format import Format
from costa.images.formats.tiff.reading import open_tiff
from costa.images.formats.tiff.writing import write_tiff
from costa.images.metadata import Kept

TIFF = Format(
    name="TIFF",
    suffixes=(".tif", ".tiff", ".ome.tif", ".ome.tiff"),
    magic=rb"II[*+]\0|MM\0[*+]",
    open=open_tiff,
    write=write_tiff,
    dtypes=None,
    cmyk=True,
    stacks=True,
    mixed=True,
    keeps=(Kept.EXIF, Kept.XMP, Kept.SPACING, Kept.OPTICS),
)
