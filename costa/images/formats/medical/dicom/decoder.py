"""A plug-in for pydicom that decodes what Pillow cannot: 12-bit JPEG, lossless JPEG and JPEG-LS."""

from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

SYNTAXES = (uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1, *uid.JPEGLSTransferSyntaxes)


def is_available(syntax: str) -> bool:
    return syntax in SYNTAXES


def decode_frame(content: bytes, runner: Any) -> bytes:
    if runner.transfer_syntax in uid.JPEGLSTransferSyntaxes:
        samples = imagecodecs.jpegls_decode(content)
    else:  # The attributes state the colour space, and pydicom converts from it.
        space = "RGB" if runner.samples_per_pixel == 3 else None
        samples = imagecodecs.jpeg8_decode(content, colorspace=space, outcolorspace=space)
    runner.set_option("planar_configuration", 0)
    return samples.astype(f"<u{runner.bits_allocated // 8}").tobytes()


for _syntax in SYNTAXES:
    get_decoder(_syntax).add_plugin("imagecodecs", (__name__, "decode_frame"))
