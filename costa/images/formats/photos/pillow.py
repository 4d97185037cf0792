"""What the formats that go through Pillow share.

Pillow's format classes are used directly. `Image.open` would apply its own size limit, which can only be
lifted for the whole process.
"""

import io
import struct
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from costa.images.colour import fitting_profile
from costa.images.exif import PREFIX, bare, updated_exif, updated_xmp
from costa.images.formats.format import Source
from costa.images.stack import Frame, Stack
from costa.images.streams import Output


def pillow_source(image: Image.Image) -> Source:
    def decode() -> np.ndarray:
        mode = "RGBA" if "transparency" in image.info else {"1": "L", "P": "RGB"}.get(image.mode)
        samples = np.asarray(image.convert(mode) if mode else image)
        image.close()
        return np.atleast_3d(samples)

    return Source(
        height=image.height,
        width=image.width,
        decode=decode,
        channels="CMYK" * (image.mode == "CMYK"),
        orientation=_orientation(image),
        icc_profile=image.info.get("icc_profile"),
        dpi=_dpi(image),
        exif=bare(image.info.get("exif")),
        xmp=image.info.get("xmp"),
    )


def _orientation(image: Image.Image) -> int:
    try:
        # The base class's method, because PNG's own decodes every pixel.
        return Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
    except (SyntaxError, ValueError, struct.error):
        return 1  # Viewers, too, show a picture with broken EXIF data as it is stored.


def _dpi(image: Image.Image) -> tuple[float, float] | None:
    x, y = map(float, image.info.get("dpi", (0, 0)))
    return (x, y) if x > 0 and y > 0 else None


def embedded(frame: Frame, colours: int | None = None) -> tuple[dict[str, Any], list[str]]:
    """The profile, EXIF and XMP under Pillow's names, and a line for what is not among them.

    `colours` is how many the format stores, if they are not the frame's.
    """
    metadata, size = frame.metadata, frame.samples.shape[:2]
    exif = updated_exif(metadata, *size)
    extras = {
        "icc_profile": fitting_profile(metadata.icc_profile, colours or metadata.colours + metadata.cmyk),
        "exif": exif and PREFIX + exif,
        "xmp": updated_xmp(metadata, *size),
    }
    losses = ["its EXIF data is broken, and is left out"] if metadata.exif and not exif else []
    if metadata.icc_profile and not extras["icc_profile"]:
        losses.append("its colour profile is for other channels than are written, and is left out")
    return {key: value for key, value in extras.items() if value}, losses


def as_image(frame: Frame) -> Image.Image:
    return Image.frombytes(frame.metadata.channels, frame.samples.shape[1::-1], frame.samples.tobytes())


def encoded(images: list[Image.Image], name: str, **options: Any) -> bytes:
    """In memory, because Pillow takes a short write to a real file for a whole one."""
    given = {key: value for key, value in options.items() if value is not None}
    if len(images) > 1:
        given |= {"save_all": True, "append_images": images[1:]}
    images[0].save(buffer := io.BytesIO(), name, **given)
    return buffer.getvalue()


def save(output: Output, stack: Stack, name: str, **options: Any) -> None:
    output.file.write(encoded([as_image(frame) for frame in stack.frames], name, **options))
