"""HEIC, through libheif."""

import numpy as np

from costa.images.colour import coded_colour, unpremultiply
from costa.images.exif import bare
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format, Source
from costa.images.formats.photos.pillow import embedded
from costa.images.levels import widened
from costa.images.metadata import Kept
from costa.images.stack import Arrangement, Stack
from costa.images.streams import Input, Output


def _open(given: Input) -> Contents:
    """The main image. The library turns it upright itself."""
    file = given.file
    heif = require("heic").open_heif(file, convert_hdr_to_8bit=False)
    image = heif[heif.primary_index]
    info, colour = image.info, image.info.get("nclx_profile") or {}

    def decode() -> np.ndarray:
        samples = np.atleast_3d(np.array(image))
        if samples.dtype == np.uint16:
            samples = widened(samples, info["bit_depth"])
        if image.premultiplied_alpha:
            unpremultiply(samples, samples.shape[2] - 1)
        return samples

    source = Source(
        height=image.size[1],
        width=image.size[0],
        decode=decode,
        icc_profile=info.get("icc_profile"),
        png_colour=coded_colour(colour.get("color_primaries", 1), colour.get("transfer_characteristics", 13)),
        exif=bare(info.get("exif")),
        xmp=info.get("xmp"),
        lossy_depth=info["bit_depth"] > 8,
    )
    further = len(heif) > 1 or info.get("depth_images") or info.get("aux")
    return Contents([source], Arrangement(left_out=("the further images, such as depth maps",) if further else ()))


def _write(output: Output, stack: Stack) -> list[str]:
    """16-bit samples are stored as 10 bits."""
    file, frame = output.file, stack.frames[0]
    (extras, losses), samples = embedded(frame), np.ascontiguousarray(frame.samples)
    if codes := dict(frame.metadata.png_colour).get(b"cICP"):
        extras |= {"color_primaries": codes[0], "transfer_characteristics": codes[1]}
    mode = frame.metadata.channels + (";16" if samples.dtype == np.uint16 else "")
    require("heic").encode(mode, samples.shape[1::-1], samples.tobytes(), file, quality=90, chroma=444, **extras)
    return losses


HEIC = Format(
    name="HEIC",
    suffixes=(".heic", ".heif", ".hif"),
    magic=rb"....ftyp(?:hei[cxms]|hev[cx]|m[is]f1)",
    open=_open,
    write=_write,
    extra="heic",
    ten_bits=True,
    longest_side=16_384,
    keeps=(Kept.EXIF, Kept.XMP, Kept.PROFILE, Kept.CODED_COLOUR),
)
