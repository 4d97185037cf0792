"""What the reader of each format hands over: a header now, and the samples on request."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from costa.images.metadata import Metadata


@dataclass(frozen=True)
class Source(Metadata):
    """One image of an open file. Size and resolution are as stored, before `orientation` is applied."""

    height: int
    width: int
    decode: Callable[[], np.ndarray]
    """Returns (H, W, C) samples. If `channels` is empty, they are grey, RGB or CMYK, then alpha if there is one."""
    cmyk: bool = False
    show: Callable[[np.ndarray], np.ndarray] | None = None
    """Turns intensities into what a viewer shows, if the file has a look-up table for that."""


@dataclass(frozen=True, kw_only=True)
class Arrangement:
    """How a file's images belong together."""

    shape: tuple[int, ...] = ()
    """The axes that run over the images, such as time and depth."""
    axes: str = ""
    """A letter for each, as tifffile names them, if the file says what they are."""
    fits: Any = None
    """The FITS file's header and data units, as astropy holds them."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Contents:
    sources: list[Source]
    arrangement: Arrangement = Arrangement()
