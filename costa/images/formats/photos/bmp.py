"""BMP."""

from PIL.BmpImagePlugin import BmpImageFile

from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.pillow import pillow_source, save
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output


def _open(given: Input) -> Contents:
    return Contents([pillow_source(BmpImageFile(given.file))])


def _write(output: Output, stack: Stack) -> list[str]:
    save(output, stack, "BMP", dpi=stack.frames[0].metadata.dpi)
    return []


BMP = Format(
    name="BMP",
    suffixes=(".bmp",),
    magic=rb"BM....\0\0\0\0",
    open=_open,
    write=_write,
    alpha=False,
    keeps=(Kept.DPI,),
)
