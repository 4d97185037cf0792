"""GIF. Each frame is written with a palette of its own."""

from dataclasses import replace

import numpy as np
from PIL import Image
from PIL.GifImagePlugin import GifImageFile

from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.animation import animated, timing_options
from costa.images.formats.photos.pillow import as_image, encoded, pillow_source
from costa.images.metadata import Kept
from costa.images.stack import Frame, Stack
from costa.images.streams import Input, Output

_CLEAR = 255


def _open(given: Input) -> Contents:
    image = GifImageFile(given.file)
    repeats = image.info.get("loop")  # after the first showing
    source = replace(pillow_source(image), comment=image.info.get("comment"))
    return animated(image, source, 1 if repeats is None else repeats and repeats + 1)


def _write(output: Output, stack: Stack) -> list[str]:
    options, images = timing_options(stack), [_indexed(frame) for frame in stack.frames]
    if plays := options.get("loop"):
        options["loop"] = plays - 1 or None
    if any("transparency" in image.info for image in images):
        options |= {"disposal": 2, "transparency": _CLEAR}  # or the frame before would show through
    output.file.write(encoded(images, "GIF", comment=stack.frames[0].metadata.comment, optimize=False, **options))
    alphas = (frame.samples[..., frame.metadata.alpha] for frame in stack.frames if frame.metadata.alpha)
    soft = any((alpha % 255).any() for alpha in alphas)
    return [".gif cannot keep soft edges in alpha; .png and .webp do"] * soft


def _indexed(frame: Frame) -> Image.Image:
    if (alpha := frame.metadata.alpha) is None:
        return as_image(frame).convert("RGB").quantize()
    image = as_image(frame).convert("RGB").quantize(_CLEAR)
    image.putpalette(np.resize(image.getpalette() or 0, 768).tolist())
    image.paste(_CLEAR, mask=Image.fromarray(frame.samples[..., alpha] < 128))
    image.info["transparency"] = _CLEAR
    return image


GIF = Format(
    name="GIF",
    suffixes=(".gif",),
    magic=rb"GIF8[79]a",
    open=_open,
    write=_write,
    longest_side=65_535,
    keeps=(Kept.TIMING, Kept.COMMENT),
)
