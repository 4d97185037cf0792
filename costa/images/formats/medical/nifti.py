"""NIfTI, through nibabel. Its first index runs along a row, its second down the picture, and its third over slices."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.acquisition import Acquisition, micrometres, positive, seconds
from costa.images.formats.arrays import array_sources
from costa.images.formats.extras import require
from costa.images.formats.format import NUMBERS, Contents, Format
from costa.images.metadata import Kept
from costa.images.stack import Arrangement, Stack
from costa.images.streams import Input, Output

_LONGEST_NIFTI_1 = 2**15 - 1


def _open(given: Input) -> Contents:
    nibabel = require("nifti")
    image = (nibabel.Nifti2Image if given.head[4:7] == b"n+2" else nibabel.Nifti1Image).from_stream(given.file)
    header, shape = image.header, image.shape[::-1]
    if len(shape) < 2:
        raise CostaError(f"its shape is {shape}, and an image has at least two axes")
    colours = "".join(header.get_data_dtype().names or ())

    def load() -> np.ndarray:
        end = image.dataobj.offset + math.prod(shape) * header.get_data_dtype().itemsize
        if given.file.seek(0, os.SEEK_END) < end:  # gzip also verifies its checksum on the way
            raise CostaError("the NIfTI file is truncated")
        array = np.asarray(image.dataobj).T
        if colours:
            return np.stack([array[name] for name in colours], -1)
        scaled = array.dtype.itemsize > max(header.get_data_dtype().itemsize, 4)
        return array.astype(np.float32) if scaled and array.dtype.kind == "f" else array

    space, time = header.get_xyzt_units()
    unit, zooms = micrometres(space) or 1e3, (*header.get_zooms(), None, None)
    placed = header["sform_code"] or header["qform_code"]
    acquisition = Acquisition(
        spacing=(positive(zooms[2], unit), positive(zooms[1], unit), positive(zooms[0], unit)),
        interval=positive(zooms[3], seconds(time)),
        affine=tuple(map(tuple, (np.diag([*[unit / 1e3] * 3, 1]) @ image.affine).tolist())) if placed else None,
    )
    sources = array_sources((*shape, len(colours)) if colours else shape, load, "HWC" if colours else "HW")
    return Contents(
        [replace(source, channels=colours or "L", acquisition=acquisition) for source in sources],
        Arrangement(shape=shape[:-2], axes="ZTQQQ"[: len(shape) - 2][::-1], headers={Kept.NIFTI: header}),
    )


def _write(output: Output, stack: Stack) -> list[str]:
    nibabel, metadata = require("nifti"), stack.frames[0].metadata
    old, array = stack.arrangement.headers.get(Kept.NIFTI), _array(stack)
    large = isinstance(old, nibabel.Nifti2Header) or max(array.shape) > _LONGEST_NIFTI_1
    image = (nibabel.Nifti2Image if large else nibabel.Nifti1Image)(array, None, old, dtype=array.dtype)
    header = image.header
    if old is None:
        _place(header, metadata.acquisition)
    elif metadata.moved:
        step = metadata.to_input
        if old["qform_code"]:
            header.set_qform(old.get_qform() @ step, int(old["qform_code"]))
        if old["sform_code"]:
            header.set_sform(old.get_sform() @ step, int(old["sform_code"]))
        header["pixdim"][1:3] = old["pixdim"][1:3] / metadata.zoom
    if output.provenance:
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", output.provenance.encode()))
        header["vox_offset"] = 0  # for nibabel to find again
    image.to_stream(output.file)
    return []


def _array(stack: Stack) -> np.ndarray:
    """With the axes X, Y, Z, T, and then any others."""
    array = np.stack([frame.samples for frame in stack.frames])
    if (channels := stack.frames[0].metadata.channels) in ("RGB", "RGBA") and array.dtype == np.uint8:
        array = np.ascontiguousarray(array).view([(name, "u1") for name in channels])
    shape, axes = stack.arrangement.shape, stack.arrangement.axes
    array = array.reshape(*shape, *array.shape[1:])
    axes = (axes if axes.strip("QI") else "ZTQQQQQQ"[: len(shape)][::-1]) + "YXS"
    for letter in "ZT":
        if letter not in axes:
            array, axes = array[..., None], axes + letter
    others = [axis for axis in reversed(range(len(shape))) if axes[axis] not in "ZT"]
    array = array.transpose(*(axes.index(letter) for letter in "XYZT"), *others, len(shape) + 2)
    while array.ndim > 2 + len(shape) and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def _place(header: Any, acquisition: Acquisition) -> None:
    sizes = [(size or 1e3) / 1e3 for size in acquisition.spacing[::-1]]
    if acquisition.affine:
        header.set_qform(np.array(acquisition.affine), "scanner")
        header.set_sform(np.array(acquisition.affine), "scanner")
    else:
        header["pixdim"][1:4] = sizes
    header["pixdim"][4] = acquisition.interval or 1
    known = acquisition.affine or any(acquisition.spacing)
    header.set_xyzt_units("mm" if known else None, "sec" if acquisition.interval else None)


NIFTI = Format(
    name="NIfTI",
    suffixes=(".nii", ".nii.gz"),
    magic=rb".{344}n\+1\0|.{4}n\+2\0",
    extra="nifti",
    open=_open,
    write=_write,
    dtypes=(*NUMBERS, "complex64", "complex128"),
    alpha=False,
    stacks=True,
    keeps=(Kept.NIFTI, Kept.SPACING, Kept.INTERVAL, Kept.PATIENT_PLACE),
)
