"""From a file of k-space to a file of images, slice by slice."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.errors import CostaError
from costa.images.acquisition import Acquisition
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.levels import quantise
from costa.images.metadata import Metadata
from costa.images.picture import full_scale
from costa.images.stack import Arrangement, Frame, Stack
from costa.images.writing import check_stack_writable, write_stack
from costa.operators.mri.coils import as_complex, to_image
from costa.restoration.files.mri.bart import write_bart
from costa.restoration.files.mri.reading import read_maps, read_scan
from costa.restoration.files.mri.scan import Scan
from costa.restoration.files.mri.slices import restore_slice, whitening
from costa.restoration.files.options import Options
from costa.restoration.files.provenance import provenance
from costa.restoration.files.records import Record
from costa.restoration.method import Method
from costa.restoration.result import Restoration

# A zero-filled image that peaks in this range has white at 1. For any other, --noise is a share of its peak.
AS_STORED = (0.25, 1.5)


def _sample_type(output: Path, asked: str | None) -> np.dtype:
    if output.suffix.lower() == ".cfl":
        if asked not in (None, "complex64", "float32"):
            raise CostaError(f"cannot write {output}: .cfl takes --dtype complex64, or float32 for the magnitude")
        return np.dtype(asked or "complex64")
    if asked == "complex64" and suffix_of(output) not in (".npy", ".nii", ".nii.gz"):
        raise CostaError(f"cannot write {output}: a complex image needs .cfl, .npy or .nii")
    held = getattr(BY_SUFFIX.get(suffix_of(output)), "dtypes", None)
    return np.dtype(asked or next(name for name in ("float32", "uint16", "uint8") if not held or name in held))


def _stack(images: np.ndarray, scan: Scan, options: Options) -> Stack:
    spacing = scan.spacing if options.spacing is None else (None, *options.spacing)[-3:]
    metadata = Metadata(channels="L", acquisition=Acquisition(spacing=spacing))  # type: ignore[arg-type]
    planes = images.reshape(-1, *images.shape[-2:], 1)
    depth = images.shape[-3] if scan.axes.endswith("Z") else 1
    counts = {letter: count for letter, count in (("T", len(planes) // depth), ("Z", depth)) if count > 1}
    arrangement = Arrangement(shape=tuple(counts.values()), axes="".join(counts))
    return Stack([Frame(plane, metadata) for plane in planes], arrangement)


def _middle(image: Tensor, size: tuple[int, ...]) -> Tensor:
    for dim, length in zip((-2, -1), size, strict=True):
        image = image.narrow(dim, image.shape[dim] // 2 - length // 2, length)
    return image


def _zero_filled_peak(kspace: np.ndarray) -> float:
    return float(torch.linalg.vector_norm(to_image(torch.from_numpy(kspace.astype(complex))), dim=0).max())


def restore_kspace(
    source: Path, output: Path, options: Options, method: Method, record: Record
) -> tuple[Tensor, Restoration] | None:
    """With --report, returns the zero-filled image and the result of the brightest slice."""
    scan = read_scan(source, options.mask)
    maps, notes = read_maps(options.maps, scan) if options.maps else (None, [])
    shape, dtype = scan.kspace.shape[:-3], _sample_type(output, options.dtype)
    size = tuple(map(min, scan.size or scan.kspace.shape[-2:], scan.kspace.shape[-2:]))
    images = np.zeros((*shape, *size), np.complex64)
    if not (to_bart := output.suffix.lower() == ".cfl"):
        check_stack_writable(_stack(images, scan, options), output, dtype=dtype.name)
    record.notes += [*scan.notes, *notes]
    record.warnings += scan.warnings
    whiten = None if scan.noise is None else whitening(torch.from_numpy(scan.noise))
    if scan.noise is not None:
        said = "the coils were whitened by the file's noise scan"
        record.notes.append("the noise scan is too short or flat to whiten the coils" if whiten is None else said)
    peaks = {place: _zero_filled_peak(scan.kspace[place]) for place in np.ndindex(shape)}
    brightest, shown = max(peaks, key=peaks.__getitem__), None
    unit = 1.0 if AS_STORED[0] <= peaks[brightest] <= AS_STORED[1] else peaks[brightest]

    def tensor(array: np.ndarray | None, place: tuple[int, ...], unit: float = 1.0) -> Tensor | None:
        return None if array is None else torch.from_numpy(array[place] / unit).to(torch.complex64).to(method.device)

    for place in tqdm(peaks, "slices", leave=False, disable=None if len(peaks) > 1 else True):
        named = {"slice": int(np.ravel_multi_index(place, shape))} if shape else None
        if not peaks[place]:
            record.add(None, named)
            continue
        kspace, draw = tensor(scan.kspace, place, unit), options.report and place == brightest
        assert kspace is not None
        given = tensor(maps, place), whiten, tensor(scan.reference, place, unit)
        first, result = restore_slice(kspace, replace(method, keep_p=draw), options.noise, *given)
        if not result.x.isfinite().all():
            raise CostaError("the solver gave NaN or infinite values")
        images[place] = _middle(as_complex(result.x)[0, 0], size).cpu().numpy()
        record.add(result, named)
        shown = (first, result) if draw else shown
    values = images * unit if dtype.kind == "c" else np.abs(images)
    if dtype.kind in "iu":
        white = max(values.max(), 1.0 if unit == 1 else 1e-30)
        values = quantise(values.reshape(-1, size[1]) / white, dtype, 0.0, full_scale(dtype)).reshape(values.shape)
    elif dtype.kind == "f":
        values = values.astype(dtype) * unit
    if to_bart:
        write_bart(values, scan, output)
    else:
        record.warnings += write_stack(_stack(values, scan, options), output, provenance(options, record))
    return shown
