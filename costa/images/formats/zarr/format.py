"""OME-Zarr's line in the table."""

from costa.images.formats.format import NUMBERS, Format
from costa.images.formats.zarr.reading import open_store
from costa.images.formats.zarr.writing import refusal, write_store
from costa.images.metadata import Kept

ZARR = Format(
    name="OME-Zarr",
    suffixes=(".zarr",),
    magic=rb"(?!)",  # It is a folder.
    extra="zarr",
    open=open_store,
    write_folder=write_store,
    refusal=refusal,
    dtypes=NUMBERS,
    alpha=False,
    stacks=True,
    keeps=(Kept.SPACING, Kept.INTERVAL, Kept.OPTICS, Kept.ZARR, Kept.ORIGIN),
)
