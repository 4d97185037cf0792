"""Projections, with their flats, darks and angles, from a Data Exchange file or a stack of images. Row by row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from costa.errors import CostaError
from costa.images.reading import naming_failures
from costa.images.regions.lazy import Regions, count_planes
from costa.images.regions.opening import open_lazily
from costa.restoration.files.options import Options

FEWEST_VIEWS, FEWEST_BINS, MOST_BINS, MOST_RAYS = 3, 24, 8192, 2**26


@dataclass(frozen=True)
class _Dataset:
    """The `Regions` of an array in an HDF5 file."""

    path: Path
    name: str
    size: tuple[int, int]
    dtype: np.dtype
    rows_first: bool

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            stored, views = file[self.name], slice(planes[0], planes[-1] + 1)
            return stored[rows, views, columns].swapaxes(0, 1) if self.rows_first else stored[views, rows, columns]


class Exposures(NamedTuple):
    regions: Regions
    number: int
    is_sinogram: bool = False  # one image, whose rows are the exposures of a detector with one row

    @property
    def shape(self) -> tuple[int, int, int]:
        """Exposures, rows and bins."""
        height, width = self.regions.size
        return (height, 1, width) if self.is_sinogram else (self.number, height, width)

    def row(self, row: int) -> np.ndarray:
        """(exposures, bins)."""
        (height, width), planes = self.regions.size, range(self.number)
        rows = slice(0, height) if self.is_sinogram else slice(row, row + 1)
        with naming_failures(f"row {row}"):
            return self.regions.read(planes, rows, slice(0, width)).reshape(-1, width).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Projections:
    """It holds no samples, so that it can be sent to a worker."""

    views: Exposures
    angles: np.ndarray | None = None  # in radians
    flats: Exposures | None = None
    darks: Exposures | None = None

    def counts(self, row: int) -> tuple[np.ndarray, np.ndarray | None]:
        """(views, bins), and the flats likewise if there are any. Both are less the dark current."""
        dark = np.float32(0) if self.darks is None else self.darks.row(row).mean(0)
        return self.views.row(row) - dark, None if self.flats is None else self.flats.row(row) - dark


def _stack(path: Path, is_sinogram: bool | None = None) -> Exposures:
    if (lazy := open_lazily(path)) is None or sum(length > 1 for length in lazy.stack.arrangement.shape) > 1:
        raise CostaError(f"cannot read {path}: it is neither a Data Exchange .h5 nor a grey TIFF stack, .npy or .zarr")
    number = len(lazy.stack.frames)
    return Exposures(lazy.regions, number, number == 1 and is_sinogram is not False)


def _data_exchange(path: Path) -> Projections:
    def exposures(name: str) -> Exposures | None:
        if not isinstance(stored := file.get(f"exchange/{name}"), h5py.Dataset) or not stored.size:
            return None
        if stored.ndim != 3 or stored.dtype.kind not in "uif":
            raise CostaError(f"its {name} must be numbers (views, rows, bins), not {stored.dtype} {stored.shape}")
        if not stored.is_virtual and stored.nbytes > 2000 * stored.id.get_storage_size():
            raise CostaError(f"its {name} is {stored.shape}, but next to none of that is stored")
        rows_first = np.asarray(stored.attrs.get("axes", ""), str).item().startswith("y")
        number, rows = stored.shape[1::-1] if rows_first else stored.shape[:2]
        regions = _Dataset(path.absolute(), stored.name, (rows, stored.shape[2]), stored.dtype, rows_first)
        return Exposures(regions, count_planes((number,)))

    with h5py.File(path, "r") as file:
        if (views := exposures("data")) is None:
            raise CostaError("it has no exchange/data, so it is no Data Exchange file")
        angles = None
        if (theta := file.get("exchange/theta")) is not None:
            if theta.size != views.number:
                raise CostaError(f"it has {theta.size:,} angles for {views.number:,} views")
            angles, unit = np.ravel(theta).astype(float), str(theta.attrs.get("units", ""))
            in_radians = "rad" in unit or ("deg" not in unit and np.ptp(angles) < 2.01 * np.pi)
            angles = angles if in_radians else np.radians(angles)
        return Projections(views, angles, exposures("data_white"), exposures("data_dark"))


def _given_angles(text: str, views: int) -> np.ndarray:
    try:
        degrees = np.loadtxt(text).ravel() if Path(text).is_file() else np.linspace(*map(float, text.split(":")), views)  # type: ignore[call-overload]
    except (ValueError, TypeError):
        raise CostaError(f"--angles takes FIRST:LAST in degrees, or a text file of them, not {text}") from None
    if len(degrees) != views:
        raise CostaError(f"{text} has {len(degrees):,} angles for {views:,} views")
    return np.radians(degrees)


def read_projections(path: Path, options: Options) -> Projections:
    """The flags replace what the file has."""
    with naming_failures(path):
        found = _data_exchange(path) if h5py.is_hdf5(path) else Projections(_stack(path))
    views, rows, bins = found.views.shape
    if views < FEWEST_VIEWS or not FEWEST_BINS <= bins <= MOST_BINS or views * bins > MOST_RAYS:
        needed = f"at least {FEWEST_VIEWS} views of {FEWEST_BINS} to {MOST_BINS:,} bins, and {MOST_RAYS:,} rays at most"
        raise CostaError(f"{path} has {views:,} views of {bins:,} bins, and a slice needs {needed}")
    count_planes((rows,))
    flats = _stack(options.flats, found.views.is_sinogram) if options.flats else found.flats
    darks = _stack(options.darks, found.views.is_sinogram) if options.darks else found.darks
    for name, exposures in (("flats", flats), ("darks", darks)):
        if exposures is not None and exposures.shape[1:] != (rows, bins):
            raise CostaError(f"the {name} are {exposures.shape[1:]}, but the projections are {(rows, bins)}")
    angles = found.angles if options.angles is None else _given_angles(options.angles, views)
    if angles is not None and not 0 < np.ptp(angles) < np.inf:
        raise CostaError("the angles must be finite, and not all the same")
    return replace(found, angles=angles, flats=flats, darks=darks)
