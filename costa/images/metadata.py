"""What a file says about one image besides its samples, and must say again when the image is written."""

import re
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Literal, Self

import numpy as np

from costa.images.acquisition import Acquisition, to_old_pixels

# The axes of an image in an array. "HW" gains a last axis when there are several channels.
Layout = Literal["HW", "HWC", "CHW"]

# As tifffile takes them: code, type, count, value, and whether only the first page gets it.
Tag = tuple[int, int, int, Any, bool]


class Kept(StrEnum):
    """What a format keeps, or else names as lost."""

    EXIF = "the EXIF data"
    XMP = "the XMP data"
    IPTC = "the IPTC data"
    TEXT = "the PNG text"
    COMMENT = "the comment"
    PROFILE = "the colour profile, so colours may look wrong"
    ADOBE_RGB = "the camera's mark for Adobe RGB, so colours will look wrong"
    GAMMA = "PNG's gamma and primaries, so colours will look wrong"
    CODED_COLOUR = "the colour space, so colours will look wrong"
    NEGATIVE = "the mark that high values are dark"
    DPI = "the resolution for printing"
    TIMING = "the animation's timing"
    SPACING = "the pixel size"
    INTERVAL = "the time between frames"
    OPTICS = "the channels' names and the optics"
    PATIENT_PLACE = "the place in the scanner"
    MAP_PLACE = "the place on the map"
    ORIGIN = "the place of the region in its image"
    TIFF = "the TIFF's description and tags"
    FITS = "the FITS header"
    ZARR = "the OME-Zarr's pyramid and attributes"
    NIFTI = "the NIfTI header"
    DICOM = "the DICOM attributes"
    INSTRUMENT = "the instrument's own settings"


@dataclass(frozen=True)
class TiffMetadata:
    byteorder: str
    descriptions: tuple[bytes, ...]
    """ImageJ, OME and tifffile keep their axes here."""
    tags: tuple[Tag, ...]
    resolution: tuple[float, float] | None
    resolution_unit: int
    planar: bool
    imagej: bool
    kept: tuple[Kept, ...] = ()
    """What of all this is worth naming, if another format loses it."""
    file_name: str = ""
    page: int = 0
    photometric: int | None = None
    """With `colormap`, how a viewer shows samples that were read as plain intensities."""
    colormap: Any = None


@dataclass(frozen=True, kw_only=True)
class Metadata:
    channels: str = ""
    """A letter for each: "L", "RGB" or "CMYK", then "A" for alpha, then an "L" for each further plane."""
    orientation: int = 1
    """Of the stored samples. Reading makes them upright, and writing says so."""
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    layout: Layout = "HW"
    png_colour: tuple[tuple[bytes, bytes], ...] = ()
    """The chunks, as (name, content), by which a PNG states its colour space without a profile."""
    exif: bytes | None = None
    """From the byte order mark on."""
    xmp: bytes | None = None
    iptc: bytes | None = None
    comment: bytes | None = None
    png_text: tuple[tuple[bytes, bytes], ...] = ()
    blank: float | None = None
    """The sample that marks a missing pixel."""
    lossy_depth: bool = False
    """The 16-bit samples were widened from a lossy photograph, so eight bits lose little."""
    tiff: TiffMetadata | None = None
    fits_index: int | None = None
    """Which HDU holds the image."""
    per_pixel: bool | None = None
    """Whether a sample is the flux within its pixel, which smaller pixels share. None if the file does not say."""
    mosaic: str = ""
    """The colours of a sensor's first 2×2 pixels, such as "RGGB". Reading develops them to RGB."""
    acquisition: Acquisition = Acquisition()
    zoom: tuple[float, float] = (1, 1)
    """How many times the width and the height have grown since the file was written. `dpi` and `acquisition` know."""
    centred: bool = True
    """Whether an old pixel lies in the middle of its new ones, or on the first of them."""
    origin: tuple[int, int, int] | None = None
    """If it is a region, the column, row and plane of the file at which it begins. `acquisition` knows."""
    is_ratio: bool = False
    """Whether the samples have lost the file's unit, as those of a residual have."""

    @property
    def colours(self) -> int:
        return 3 if self.channels.startswith(("RGB", "CMYK")) else 1

    @property
    def alpha(self) -> int | None:
        return self.channels.index("A") if "A" in self.channels else None

    @property
    def parts(self) -> list[slice]:
        """The channels that are restored together: three colours, then each further plane alone. Black ink is one."""
        further = (index for index in range(self.colours, len(self.channels)) if index != self.alpha)
        return [slice(0, self.colours), *(slice(index, index + 1) for index in further)]

    @property
    def transposed(self) -> bool:
        return self.orientation in (5, 6, 7, 8)

    @property
    def cmyk(self) -> bool:
        return self.channels.startswith("CMYK")

    @property
    def resized(self) -> bool:
        return self.zoom != (1, 1)

    @property
    def moved(self) -> bool:
        """Whether its pixels are no longer the file's."""
        return self.resized or self.origin is not None

    @property
    def to_input(self) -> np.ndarray:
        return to_old_pixels(self.zoom, self.centred, self.origin or (0, 0, 0))

    @property
    def offset(self) -> np.ndarray:
        """How far its first pixel lies from the file's along X, Y and Z, in its own pixels."""
        return self.to_input[:3, 3] * (*self.zoom, 1)

    def enlarged(self, scale: float | tuple[float, float], centred: bool) -> Self:
        """By one factor, or by one for the width and one for the height."""
        zoom = scale if isinstance(scale, tuple) else (scale, scale)
        dpi = (zoom[0] * self.dpi[0], zoom[1] * self.dpi[1]) if self.dpi else None  # the print stays as large
        return replace(self, dpi=dpi, zoom=zoom, centred=centred, acquisition=self.acquisition.enlarged(zoom, centred))


def usual_channels(count: int) -> str:
    return ("L", "LA", "RGB", "RGBA")[count - 1]


def enlarged_size(height: int, width: int, scale: float) -> tuple[int, int]:
    return round(scale * height), round(scale * width)


def printable(text: str) -> str:
    """Without control characters, which XML forbids, and the bytes of a file's name that are not UTF-8."""
    return re.sub("[\0-\x08\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)
