"""What the makers' formats share: several acquisitions in a file, each an array with named axes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from costa.errors import CostaError
from costa.images.acquisition import Acquisition
from costa.images.formats.arrays import array_sources, check_frame_count
from costa.images.formats.format import Contents, Source
from costa.images.metadata import Kept
from costa.images.stack import Arrangement, Series

Acquired = tuple[Series, list[Source]]


def array_series(name: str, sizes: dict[str, int], load: Callable[[], np.ndarray], how: Acquisition) -> Acquired:
    """`sizes` names the array's axes, in its order. Among them are Y and X, and S if it is in colour."""
    inner = [axis for axis in "YXS" if axis in sizes]
    outer = [axis for axis in sizes if axis not in inner]
    order = [list(sizes).index(axis) for axis in outer + inner]
    shape = tuple(sizes[axis] for axis in outer + inner)
    sources = array_sources(shape, lambda: load().transpose(order), "HWC" if "S" in sizes else "HW")
    channels = "RGB" if sizes.get("S") == 3 else sources[0].channels
    series = Series(shape[: len(outer)], "".join(axis if len(axis) == 1 else "Q" for axis in outer), name)
    return series, [replace(source, channels=channels, acquisition=how) for source in sources]


def joined(several: list[Acquired], warnings: tuple[str, ...] = (), fill: float | None = None) -> Contents:
    if not several:
        raise CostaError("it holds no image")
    sources, first = [source for _, each in several for source in each], several[0][0]
    check_frame_count(len(sources))
    arrangement = Arrangement(shape=first.shape, axes=first.axes, headers={Kept.INSTRUMENT: None}, warnings=warnings)
    if len(several) > 1:
        arrangement = replace(arrangement, shape=(len(sources),), axes="", series=tuple(each for each, _ in several))
    return Contents(sources, arrangement, fill)


def absent_planes(absent: int, total: int) -> tuple[str, ...]:
    return (f"{absent} of its {total} planes are missing; they count as not measured, and stay black",) * (absent > 0)
