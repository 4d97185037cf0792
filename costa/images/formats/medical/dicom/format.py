"""DICOM's line in the table."""

from costa.images.formats.format import NUMBERS, Format
from costa.images.formats.medical.dicom.reading import open_dicom
from costa.images.formats.medical.dicom.writing import write_dicom
from costa.images.metadata import Kept
from costa.images.stack import Stack


def _refusal(stack: Stack) -> str | None:
    first = stack.frames[0]
    if len(first.metadata.parts) > 1 and not first.metadata.cmyk:
        return f"{len(first.metadata.parts)} channels"
    deep = first.metadata.colours == 3 and first.samples.itemsize > 1 and Kept.DICOM not in stack.arrangement.headers
    return "colour of more than 8 bits" if deep else None


DICOM = Format(
    name="DICOM",
    suffixes=(".dcm", ".dicom", ".ima"),
    magic=rb".{128}DICM|\x08\0[\0\x05\x08]\0.\0\0\0",  # The oldest have no preamble.
    nameless=True,
    extra="dicom",
    open=open_dicom,
    write=write_dicom,
    refusal=_refusal,
    dtypes=NUMBERS,
    rescales=True,
    alpha=False,
    longest_side=65_535,
    stacks=True,
    keeps=(Kept.DICOM, Kept.NEGATIVE, Kept.SPACING, Kept.PATIENT_PLACE),
)
