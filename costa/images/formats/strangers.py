"""What a file is that costa does not read, so that the refusal names the true cause."""

import re
from pathlib import Path

_KSPACE = "; if it is k-space, pass --mri"
_BY_SUFFIX = {".cfl": f"a BART array{_KSPACE}"}
_BY_CONTENT = {
    rb"# Dimensions": f"the header of a BART array{_KSPACE}",
    rb"MATLAB \d": "a MATLAB file, which is read only as a kernel; save the image as TIFF",
    rb"\x89HDF\r\n": f"an HDF5 file{_KSPACE}, and if projections, --ct",
    rb"\x5c\x01\0\0|\0\0\x01\x5c": "the header of an Analyze or NIfTI pair; save it as .nii",
    rb"%PDF": "a PDF document",
    rb"8BPS": "a Photoshop document",
    rb"gimp xcf": "a GIMP document",
    rb"\xff\x0a|\0\0\0\x0cJXL ": "a JPEG XL image",
    rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ": "a JPEG 2000 image",
    rb"v/1\x01": "an OpenEXR image",
    rb"#\?(?:RADIANCE|RGBE)": "a Radiance HDR image",
    rb"P[1-7fF]\s+[\d#W]": "a Netpbm image",
    rb"XISF0100": "a PixInsight XISF image; save it as FITS",
    rb"NRRD000": "an NRRD volume; save it as .nii",
    rb".{208}MAP ": "an MRC volume",
    rb"....(?:ftyp|moov)|RIFF....AVI |\x1a\x45\xdf\xa3|LUCAM-RECORDER": "a video",
    rb"PK\x03\x04": "a ZIP archive, as .npz is; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer, whose file was not fetched",
    rb".*<svg\b": "an SVG drawing",
    rb"(?i)\s*<(?:!doctype )?html": "a web page, as a failed download leaves",
    rb"\0+\Z": "nothing but zeros at its start, so it is damaged or has no header",
    rb"[\s -~]+\Z": "text",
}


def described(path: Path, head: bytes) -> str | None:
    known = (what for magic, what in _BY_CONTENT.items() if re.match(magic, head, re.DOTALL))
    return _BY_SUFFIX.get(path.suffix.lower()) or next(known, None)
