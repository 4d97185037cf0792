"""The one rule for metadata: what a format does not keep is named."""

from costa.images.formats.format import Format
from costa.images.metadata import Kept
from costa.images.stack import Stack


def losses(stack: Stack, form: Format, suffix: str) -> list[str]:
    metadata = stack.frames[0].metadata
    lines = [f"{suffix} cannot keep {what}" for what in _held(stack) if what not in form.keeps]
    if form.narrows and metadata.lossy_depth:
        lines.append(f"{suffix} is written with 8 bits; .png keeps them all")
    if metadata.cmyk and not form.cmyk:
        lines.append(f"{suffix} cannot keep CMYK, so it is RGB; .tif and .jpg keep the inks")
    return lines


def _held(stack: Stack) -> list[Kept]:
    metadata, acquisition = stack.frames[0].metadata, stack.acquisition
    held = {
        Kept.EXIF: metadata.exif,
        Kept.XMP: metadata.xmp,
        Kept.CODED_COLOUR: b"cICP" in dict(metadata.png_colour) and not metadata.icc_profile,
        Kept.SPACING: any(acquisition.spacing),
        Kept.OPTICS: acquisition.has_optics,
        Kept.PATIENT_PLACE: acquisition.affine,
    }
    return [*(what for what, present in held.items() if present), *stack.arrangement.headers]
