"""BMP."""

from PIL.BmpImagePlugin import BmpImageFile

from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.pillow import pillow_source, save
from costa.images.stack import Stack
from costa.images.streams import Input, Output


def _open(given: Input) -> Contents:
    return Contents([pillow_source(BmpImageFile(given.file))])


def _write(output: Output, stack: Stack) -> list[str]:
    file, frame = output.file, stack.frames[0]
    save(file, frame, "BMP", dpi=frame.metadata.dpi)
    return []


BMP = Format(
    name="BMP",
    suffixes=(".bmp",),
    magic=rb"BM....\0\0\0\0",
    open=_open,
    write=_write,
    alpha=False,
)
