"""A file of k-space as the job's source, slice by slice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from costa.errors import CostaError
from costa.images.acquisition import Acquisition
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.levels import full_scale, quantise
from costa.images.metadata import Metadata
from costa.images.stack import Arrangement, Frame, Stack
from costa.images.writing import check_stack_writable, write_stack
from costa.operators.mri.coils import as_channels, to_image
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.mri.bart import write_bart
from costa.restoration.files.mri.reading import read_maps, read_scan
from costa.restoration.files.mri.scan import Scan
from costa.restoration.files.mri.slices import restore_slice, whitening
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Box
from costa.restoration.files.records import Record
from costa.restoration.files.sinks.layout import Layout
from costa.restoration.files.sinks.memory import MemorySink
from costa.restoration.files.sinks.unfinished import digest
from costa.restoration.files.source import Survey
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


def _zero_filled(kspace: np.ndarray) -> Tensor:
    return torch.linalg.vector_norm(to_image(torch.from_numpy(kspace.astype(complex))), dim=0)


@dataclass(frozen=True, eq=False)
class _Slice:
    """The samples are in a unit in which the scan's zero-filled image peaks near 1."""

    kspace: Tensor
    maps: Tensor | None
    whiten: Tensor | None
    reference: Tensor | None
    noise: float | None

    def solve(self, method: Method) -> Restoration | None:
        if not self.kspace.any():
            return None
        given = [None if each is None else each.to(method.device) for each in (self.maps, self.whiten, self.reference)]
        _, result = restore_slice(self.kspace.to(method.device), method, self.noise, *given)
        if not result.x.isfinite().all():
            raise CostaError("the solver gave NaN or infinite values")
        return result

    def picture(self) -> Tensor:
        return as_channels(_zero_filled(self.kspace.numpy()).to(torch.complex64)[None, None])

    def digest(self) -> str:
        return digest(self.kspace.numpy())


@dataclass(frozen=True, eq=False)
class _SlicePart:
    planes: tuple[int]
    place: dict[str, int]
    size: tuple[int, ...]
    problem: Callable[[], _Slice]

    def layout(self, method: Method) -> Layout:
        return Layout.uncut(self.size)

    def read(self, box: Box | None) -> _Slice:
        return self.problem()

    def store(self, box: Box | None, x: np.ndarray | None, keeps_flux: bool, frames: Sequence[Frame]) -> Overflow:
        if x is not None:
            frames[0].samples[..., 0] = _middle(torch.from_numpy(x[0, 0] + 1j * x[1, 0]), self.size)
        return Overflow()


def _write(images: np.ndarray, unit: float, scan: Scan, options: Options, output: Path, provenance: str) -> list[str]:
    dtype = _sample_type(output, options.dtype)
    values = images * unit if dtype.kind == "c" else np.abs(images)
    if dtype.kind in "iu":
        shown = values.reshape(-1, values.shape[-1]) / max(values.max(), 1.0 if unit == 1 else 1e-30)
        values = quantise(shown, dtype, 0.0, full_scale(dtype)).reshape(values.shape)
    elif dtype.kind == "f":
        values = values.astype(dtype) * unit
    if output.suffix.lower() != ".cfl":
        return write_stack(_stack(values, scan, options), output, provenance)
    write_bart(values, scan, output)
    return []


def survey_kspace(source: Path, output: Path, options: Options, record: Record) -> Survey:
    """A report shows the brightest slice."""
    scan = read_scan(source, options.mask)
    maps, notes = read_maps(options.maps, scan) if options.maps else (None, [])
    shape, dtype = scan.kspace.shape[:-3], _sample_type(output, options.dtype)
    size = tuple(map(min, scan.size or scan.kspace.shape[-2:], scan.kspace.shape[-2:]))
    images = np.zeros((*shape, *size), np.complex64)
    stack = _stack(images, scan, options)
    if output.suffix.lower() != ".cfl":
        check_stack_writable(stack, output, dtype=dtype.name)
    record.notes += [*scan.notes, *notes]
    record.warnings += scan.warnings
    whiten = None if scan.noise is None else whitening(torch.from_numpy(scan.noise))
    if scan.noise is not None:
        said = "the coils were whitened by the file's noise scan"
        record.notes.append("the noise scan is too short or flat to whiten the coils" if whiten is None else said)
    peaks = [float(_zero_filled(scan.kspace[place]).max()) for place in np.ndindex(shape)]
    unit = 1.0 if AS_STORED[0] <= max(peaks) <= AS_STORED[1] else max(peaks)

    def problem(place: tuple[int, ...]) -> _Slice:
        def tensor(array: np.ndarray, unit: float = 1.0) -> Tensor:
            return torch.from_numpy(array[place] / unit).to(torch.complex64)

        reference = None if scan.reference is None else tensor(scan.reference, unit)
        return _Slice(
            tensor(scan.kspace, unit), None if maps is None else tensor(maps), whiten, reference, options.noise
        )

    parts = [
        _SlicePart((number,), {"slice": number}, size, partial(problem, place))
        for number, place in enumerate(np.ndindex(shape))
    ]
    sink = MemorySink(output, stack, partial(_write, images, unit, scan, options, output), "slices")
    return Survey(parts, sink, (peaks.index(max(peaks)), None))
