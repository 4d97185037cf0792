"""The XML header that ISMRMRD and fastMRI files share: the matrix and the field of view, as encoded and as wanted."""

import math
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np

from costa.restoration.files.mri.scan import Scan, check_count

# Scanners round the field of view, so a size this near to the wanted matrix is that matrix.
ROUNDING = 0.02


class Encoding:
    """The header's first encoding. fastMRI's headers do not pass the schema, so only these few fields are read."""

    def __init__(self, xml: h5py.Dataset) -> None:
        check_count((xml.size, xml.dtype.itemsize), xml.file.id.get_filesize())
        text = np.asarray(xml[()], object).item()
        self.root = ElementTree.fromstring(text.rstrip(b"\0") if isinstance(text, bytes) else text)
        self.trajectory = self.text("trajectory", "cartesian")

    def text(self, path: str, default: str = "0") -> str:
        return self.root.findtext("/".join(f"{{*}}{name}" for name in f"encoding/{path}".split("/"))) or default

    def matrix(self, space: str) -> list[int]:
        return [int(self.text(f"{space}/matrixSize/{axis}")) for axis in "xyz"]

    def extent(self, space: str) -> list[float]:
        return [float(self.text(f"{space}/fieldOfView_mm/{axis}")) for axis in "xyz"]

    def centre(self, step: int, length: int) -> int:
        return int(self.text(f"encodingLimits/kspace_encoding_step_{step}/center", str(length // 2)))

    def _along(self, axis: int, count: int) -> tuple[int, float | None]:
        """How many of that many pixels are wanted, and their size in micrometres."""
        whole, wanted = self.extent("encodedSpace")[axis], self.extent("reconSpace")[axis]
        if not (whole > 0 and wanted > 0):
            return count, None
        length, matrix = count * wanted / whole, self.matrix("reconSpace")[axis]
        length = matrix if math.isclose(length, matrix, rel_tol=ROUNDING) else max(round(length), 1)
        return min(length, count), 1e3 * whole / count

    def sized(self, scan: Scan, axes: tuple[int, int, int]) -> Scan:
        """Without oversampling, and with its spacing. Its slices, rows and columns run along these of x, y and z."""
        wanted, matrix = self.extent("reconSpace"), self.matrix("reconSpace")
        thickness = 1e3 * wanted[2] / max(matrix[2], 1) or None
        if scan.trajectory is None:
            (height, rows), (width, columns) = map(self._along, axes[1:], scan.kspace.shape[-2:])
            scan = replace(scan, size=(height, width))
        else:
            rows, columns = (1e3 * wanted[axis] / matrix[axis] or None for axis in axes[1:])
        if scan.is_3d:
            count = scan.kspace.shape[-4]
            depth, thickness = self._along(axes[0], count)
            start = count // 2 - depth // 2
            scan = scan.indexed((*[slice(None)] * (len(scan.axes) - 1), slice(start, start + depth)))
        return replace(scan, spacing=(thickness, rows, columns))
