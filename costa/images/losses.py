"""The one rule for metadata: what a format does not keep is named."""

from costa.images.colour import implied_profile
from costa.images.exif import states_resolution
from costa.images.formats.format import Format
from costa.images.metadata import Kept
from costa.images.stack import Stack

# Programs write these when they know no resolution.
_DEFAULT_DPI = (1, 72, 96)


def losses(stack: Stack, form: Format, suffix: str) -> list[str]:
    metadata = stack.frames[0].metadata
    # A profile can say what these two do.
    keeps = {*form.keeps, *(Kept.ADOBE_RGB, Kept.GAMMA) * (Kept.PROFILE in form.keeps)}
    lines = [f"{suffix} cannot keep {what}" for what in _held(stack) if what not in keeps]
    if form.narrows and metadata.lossy_depth:
        lines.append(f"{suffix} is written with 8 bits; .png keeps them all")
    if metadata.cmyk and not form.cmyk:
        lines.append(f"{suffix} cannot keep CMYK, so it is RGB; .tif and .jpg keep the inks")
    return lines + [f"the result is without {what}" for what in stack.arrangement.left_out]


def _held(stack: Stack) -> list[Kept]:
    metadata, acquisition = stack.frames[0].metadata, stack.acquisition
    implied, dpi = implied_profile(metadata), metadata.dpi and round(metadata.dpi[0] / metadata.zoom[0])
    held = {
        Kept.EXIF: metadata.exif,
        Kept.XMP: metadata.xmp,
        Kept.IPTC: metadata.iptc,
        Kept.TEXT: metadata.png_text,
        Kept.COMMENT: metadata.comment,
        Kept.PROFILE: metadata.icc_profile,
        Kept.CODED_COLOUR: b"cICP" in dict(metadata.png_colour) and not metadata.icc_profile,
        Kept.DPI: dpi and dpi not in _DEFAULT_DPI and not (states_resolution(metadata) or any(acquisition.spacing)),
        Kept.SPACING: any(acquisition.spacing),
        Kept.INTERVAL: acquisition.interval and "T" in stack.series[0].arrangement.axes,
        Kept.OPTICS: acquisition.has_optics,
        Kept.PATIENT_PLACE: acquisition.affine,
        Kept.ORIGIN: any(metadata.origin or ()) and not acquisition.affine,
    }
    own = (*(metadata.tiff.kept if metadata.tiff else ()), *(implied[:1] if implied else ()))
    return [*(what for what, present in held.items() if present), *own, *stack.arrangement.headers]
