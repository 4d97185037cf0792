"""The two kinds of .h5: ISMRMRD, with a record for each line, and fastMRI's, with one array and the same header."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from costa.errors import CostaError
from costa.images.formats.extras import require
from costa.restoration.files.mri.scan import Scan, check_count, inverse_along

_COUNTERS = ("set", "contrast", "phase", "repetition", "slice")
_NOT_OF_THE_IMAGE = (
    *("NAVIGATION_DATA", "PHASECORR_DATA", "HPFEEDBACK_DATA", "DUMMYSCAN_DATA", "RTFEEDBACK_DATA"),
    *("SURFACECOILCORRECTIONSCAN_DATA", "PHASE_STABILIZATION", "PHASE_STABILIZATION_REFERENCE", "NOISE_MEASUREMENT"),
)


class _Encoding:
    """The header's first encoding. fastMRI's headers do not pass the schema, so only these few fields are read."""

    def __init__(self, xml: Any) -> None:
        check_count((xml.size, xml.dtype.itemsize), xml.file.id.get_filesize())
        text = np.asarray(xml[()], object).item()
        self.root = ElementTree.fromstring(text.rstrip(b"\0") if isinstance(text, bytes) else text)

    def text(self, path: str, default: str = "0") -> str:
        return self.root.findtext("/".join(f"{{*}}{name}" for name in f"encoding/{path}".split("/"))) or default

    def matrix(self, space: str) -> list[int]:
        return [int(self.text(f"{space}/matrixSize/{axis}")) for axis in "xyz"]

    def extent(self, space: str) -> list[float]:
        return [float(self.text(f"{space}/fieldOfView_mm/{axis}")) for axis in "xyz"]

    def placed(self, scan: Scan, axes: tuple[int, int], depth: int = 1) -> Scan:
        """With the size and spacing of its images, whose rows and columns run along these of x, y and z."""
        whole, wanted, counts = self.extent("encodedSpace"), self.extent("reconSpace"), scan.kspace.shape[-2:]
        if not all(whole[axis] > 0 and wanted[axis] > 0 for axis in axes):
            return scan
        rows, columns = (whole[axis] / count for axis, count in zip(axes, counts, strict=True))
        size = round(wanted[axes[0]] / rows), round(wanted[axes[1]] / columns)
        thickness = whole[3 - sum(axes)] / depth
        return replace(scan, size=size, spacing=(1e3 * thickness or None, 1e3 * rows, 1e3 * columns))


def _read_fastmri(file: h5py.File) -> Scan:
    stored = file["kspace"]
    if stored.dtype.kind != "c" or stored.ndim not in (3, 4):
        raise CostaError(f"its kspace must be complex (slices, [coils,] H, W), not {stored.dtype} {stored.shape}")
    check_count(stored.shape, file.id.get_filesize())
    if "mask" in file and file["mask"].size > stored.size:
        raise CostaError(f"its mask is {file['mask'].shape}, but its kspace is {stored.shape}")
    kspace = stored[()].reshape(len(stored), -1, *stored.shape[-2:])
    scan = Scan(kspace * (file["mask"][()] != 0) if "mask" in file else kspace, "Z")
    return _Encoding(file["ismrmrd_header"]).placed(scan, (0, 1)) if "ismrmrd_header" in file else scan


def _gridded(lines: list[Any], shape: tuple[int, ...], encoding: _Encoding, reverse: int) -> np.ndarray:
    """(*counters, z, coils, y, x). Lines that were taken several times are averaged."""
    total, count = np.zeros(shape, np.complex64), np.zeros((*shape[:-3], 1, *shape[-2:]), np.float32)
    depth, _, height, width = shape[-4:]
    first_row, first_plane = (
        length // 2 - int(encoding.text(f"encodingLimits/kspace_encoding_step_{step}/center", str(length // 2)))
        for step, length in ((1, height), (2, depth))
    )
    for line in lines:
        samples = line.data[:, ::-1] if line.is_flag_set(reverse) else line.data
        # An echo that is cut short lies by its centre.
        start = 0 if samples.shape[1] == width else width // 2 - (line.center_sample or samples.shape[1] // 2)
        kept = range(max(line.discard_pre, -start), min(samples.shape[1] - line.discard_post, width - start))
        plane = line.idx.kspace_encode_step_2 + first_plane if depth > 1 else 0
        if not (0 <= (row := line.idx.kspace_encode_step_1 + first_row) < height and 0 <= plane < depth):
            raise CostaError("a line lies outside the matrix that its header gives")
        place = (*(getattr(line.idx, name) for name in _COUNTERS), plane, slice(None), row)
        total[place][:, start + kept.start : start + kept.stop] += samples[:, kept.start : kept.stop]
        count[place][:, start + kept.start : start + kept.stop] += 1
    return np.divide(total, count.clip(1), out=total)


def _read_ismrmrd(path: Path, name: str, encoding: _Encoding) -> Scan:
    ismrmrd = require("ismrmrd")
    if (trajectory := encoding.text("trajectory", "cartesian")) != "cartesian":
        raise CostaError(f"its trajectory is {trajectory}, and only Cartesian k-space is restored")
    with ismrmrd.File(str(path), "r") as file:
        records = file[name].acquisitions[:]

    def has(line: Any, *flags: str) -> bool:
        return any(line.is_flag_set(getattr(ismrmrd, f"ACQ_IS_{flag}")) for flag in flags)

    noise = [line.data for line in records if has(line, "NOISE_MEASUREMENT")]
    lines = [line for line in records if not has(line, *_NOT_OF_THE_IMAGE) and line.encoding_space_ref == 0]
    # A reference scan of its own may have another contrast.
    separate = encoding.text("parallelImaging/calibrationMode", "") in ("separate", "external")
    reference = [line for line in lines if separate and has(line, "PARALLEL_CALIBRATION")]
    if not (lines := [line for line in lines if not (separate and has(line, "PARALLEL_CALIBRATION"))]):
        raise CostaError("it holds no line of an image")
    width, height, depth = encoding.matrix("encodedSpace")
    counts = [1 + max(getattr(line.idx, counter) for line in lines + reference) for counter in _COUNTERS]
    check_count(shape := (*counts, max(depth, 1), lines[0].active_channels, height, width), path.stat().st_size)
    letters = "TTTTTZ" if depth > 1 else "TTTTZT"
    axes = "".join(letter for letter, count in zip(letters, shape, strict=False) if count > 1)

    def gridded(lines: list[Any]) -> np.ndarray:
        kspace = _gridded(lines, shape, encoding, ismrmrd.ACQ_IS_REVERSE)
        # A 3-D scan is parted along its readout, which is always sampled in full.
        kspace = inverse_along(kspace, -1).swapaxes(-4, -1) if depth > 1 else kspace
        return kspace.reshape(*(count for count in kspace.shape[:-3] if count > 1), *kspace.shape[-3:])

    scan = Scan(gridded(lines), axes, np.hstack(noise) if noise else None, gridded(reference) if reference else None)
    return encoding.placed(scan, (1, 2), width) if depth > 1 else encoding.placed(scan, (1, 0))


def read_hdf5(path: Path) -> Scan:
    with h5py.File(path, "r") as file:
        if "kspace" in file:
            return _read_fastmri(file)
        groups = [name for name, item in file.items() if isinstance(item, h5py.Group) and {"xml", "data"} <= set(item)]
        if not groups:
            raise CostaError("it holds neither fastMRI's kspace nor an ISMRMRD dataset")
        records, encoding = file[groups[-1]]["data"], _Encoding(file[groups[-1]]["xml"])
        check_count((len(records), records.dtype.itemsize), file.id.get_filesize())
    return _read_ismrmrd(path, groups[-1], encoding)
