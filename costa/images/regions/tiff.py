"""The pages of a TIFF, of which only the strips or tiles that a region touches are decoded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from costa.images.formats.tiff.reading import open_tiff
from costa.images.regions.lazy import LazyStack, Regions, lazy_stack
from costa.images.regions.raw import RawPlanes
from costa.images.streams import Input


def _images(tiff: TiffFile) -> list[TiffPage]:
    every = [page.aspage() for page in tiff.pages]
    return [page for page in every if not (page.is_reduced or page.is_mask)]


@lru_cache(1)
def _pages(path: Path, changed: int) -> list[TiffPage]:
    """Finding them takes a seek for each, so a process does it once."""
    with TiffFile(path, _multifile=False) as tiff:
        pages = _images(tiff)
        for page in pages:
            _ = page.decode  # made on first use, when the file must be open
    return pages


@dataclass(frozen=True)
class TiffPlanes:
    path: Path
    size: tuple[int, int]
    dtype: np.dtype

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        pages = _pages(self.path, self.path.stat().st_mtime_ns)
        samples = np.zeros((len(planes), rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        with self.path.open("rb") as file:
            for target, page in zip(samples, (pages[plane] for plane in planes), strict=True):
                height, width = page.chunks
                for top in range(rows.start - rows.start % height, rows.stop, height):
                    for left in range(columns.start - columns.start % width, columns.stop, width):
                        index = top // height * -(-self.size[1] // width) + left // width
                        file.seek(page.dataoffsets[index])
                        content = file.read(page.databytecounts[index]) or None
                        if (segment := page.decode(content, index, jpegtables=page.jpegtables)[0]) is not None:
                            down, right = top - rows.start, left - columns.start
                            inside = target[max(down, 0) : down + height, max(right, 0) : right + width]
                            part = segment[0, max(-down, 0) :, max(-right, 0) :, 0]
                            inside[...] = part[: inside.shape[0], : inside.shape[1]]
        return samples


def lazy_tiff(given: Input) -> LazyStack | None:
    """None unless all its images are plain grey, of one size and type."""
    contents = open_tiff(given)
    sources, first = contents.sources, contents.sources[0]
    size = first.height, first.width
    if any((s.channels, s.orientation, s.mosaic, (s.height, s.width)) != ("L", 1, "", size) for s in sources):
        return None
    with TiffFile(given.path, _multifile=False) as tiff:
        pages, series = _images(tiff), tiff.series[0]
        if (dtype := pages[0].dtype) is None or dtype.kind not in "uif":
            return None
        if any(page.dtype != dtype or page.bitspersample != 8 * dtype.itemsize for page in pages):
            return None
        if not (first.show or all(page.photometric == PHOTOMETRIC.MINISBLACK for page in pages)):
            return None
        regions: Regions
        if series.dataoffset is not None and series.size == len(sources) * size[0] * size[1]:
            regions = RawPlanes(given.path, series.dataoffset, size, dtype.newbyteorder(tiff.byteorder))
            end = regions.start_of(len(sources))
        elif len(pages) == len(sources):
            regions = TiffPlanes(given.path, size, dtype)
            end = max(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) for page in pages)
        else:
            return None
        if end > tiff.filehandle.size:
            return None
    regions.read([0], slice(0, 1), slice(0, 1))  # raises if only libtiff can decode it
    return LazyStack(regions, lazy_stack(regions, [source.metadata for source in sources], contents.arrangement))
