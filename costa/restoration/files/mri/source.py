"""A file of k-space as the job's source, slice by slice, with the frames of a series together."""

import math
from collections.abc import Callable, Iterator, Sequence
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
from costa.images.stack import Arrangement, Frame, Stack, placeholder
from costa.images.writing import check_stack_writable, write_stack
from costa.operators.mri.coils import as_channels, to_image
from costa.operators.mri.noncartesian import Trajectory, gridded
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.mri.bart import write_bart
from costa.restoration.files.mri.reading import read_scan, with_maps
from costa.restoration.files.mri.scan import Scan
from costa.restoration.files.mri.slices import MOST_COILS, restore_slice, whitening
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Box
from costa.restoration.files.records import Record
from costa.restoration.files.sinks.layout import Layout
from costa.restoration.files.sinks.memory import MemorySink
from costa.restoration.files.sinks.unfinished import digest
from costa.restoration.files.source import Extra, Share, Survey
from costa.restoration.method import Method
from costa.restoration.result import Restoration

# A zero-filled image that peaks in this range has white at 1. For any other, --noise is a share of its peak.
AS_STORED = (0.25, 1.5)
# A long series is solved in runs of about this many pixels of all coils, but of no fewer frames than this.
RUN_PIXELS, SHORTEST_RUN = 2**24, 8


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
    acquisition = Acquisition(spacing=spacing, affine=None if options.spacing else scan.affine)  # type: ignore[arg-type]
    metadata = Metadata(channels="L", acquisition=acquisition)
    planes = images.reshape(-1, *images.shape[-2:], 1)
    depth = images.shape[-3] if scan.axes.endswith("Z") else 1
    counts = {letter: count for letter, count in (("T", len(planes) // depth), ("Z", depth)) if count > 1}
    arrangement = Arrangement(shape=tuple(counts.values()), axes="".join(counts))
    return Stack([Frame(plane, metadata) for plane in planes], arrangement)


def _middle(image: Tensor, size: tuple[int, ...]) -> Tensor:
    for dim, length in zip((-2, -1), size, strict=True):
        image = image.narrow(dim, image.shape[dim] // 2 - length // 2, length)
    return image


def _trajectory(scan: Scan, device: torch.device | None = None) -> Trajectory | None:
    return None if scan.trajectory is None else Trajectory(torch.tensor(scan.trajectory, device=device), scan.matrix)


def _zero_filled(image: Scan) -> Tensor:
    """The root sum of squares of one image's coils."""
    kspace, trajectory = torch.tensor(image.kspace), _trajectory(image)
    coils = to_image(kspace) if trajectory is None else gridded(kspace, trajectory)
    return torch.linalg.vector_norm(coils.to(torch.complex128), dim=0)


@dataclass(frozen=True, eq=False)
class _Slice:
    """One image, or a run of frames. In `unit`, the whole scan's zero-filled image peaks near 1."""

    scan: Scan
    unit: float
    whiten: Tensor | None
    noise: float | None

    def solve(self, method: Method) -> Restoration | None:
        def tensor(array: np.ndarray | None, unit: float = 1.0) -> Tensor | None:
            """With the coils first."""
            return (
                None
                if array is None
                else torch.from_numpy(array / unit).to(torch.complex64).movedim(-3, 0).to(method.device)
            )

        scan = self.scan
        if (kspace := tensor(scan.kspace, self.unit)) is None or not kspace.any():
            return None
        reference = tensor((scan.indexed((0,)) if kspace.ndim == 4 else scan).reference, self.unit)
        given = tensor(scan.maps), self.whiten, reference, _trajectory(scan, method.device)
        result = restore_slice(kspace, method, self.noise, *given)
        if not result.x.isfinite().all():
            raise CostaError("the solver gave NaN or infinite values")
        return result

    def picture(self) -> Tensor:
        shape = self.scan.kspace.shape[:-3]
        images = torch.stack([_zero_filled(self.scan.indexed(place)) for place in np.ndindex(shape)]) / self.unit
        return as_channels(images.to(torch.complex64).view(1, 1, *shape, *self.scan.matrix))

    def digest(self) -> str:
        return digest(self.scan.kspace)


@dataclass(frozen=True, eq=False)
class _SlicePart:
    planes: tuple[int, ...]
    place: dict[str, int]
    size: tuple[int, ...]
    problem: Callable[[], _Slice]

    def layout(self, method: Method) -> Layout:
        return Layout.uncut(self.size)

    def read(self, box: Box | None) -> _Slice:
        return self.problem()

    def store(self, box: Box | None, x: np.ndarray | None, keeps_flux: bool, frames: Sequence[Frame]) -> Overflow:
        if x is not None:
            for frame, image in zip(frames, x[0] + 1j * x[1], strict=True):
                frame.samples[..., 0] = _middle(torch.from_numpy(image), self.size)
        return Overflow()


def _together(scan: Scan, peaks: np.ndarray) -> Iterator[np.ndarray]:
    """The numbers of the images that are solved at once. A frame with no samples stays out, and so stays empty."""
    numbers = np.arange(peaks.size).reshape(peaks.shape)
    if scan.frames is None:
        yield from numbers.reshape(-1, 1)
        return
    longest = max(RUN_PIXELS // (min(scan.kspace.shape[-3], MOST_COILS) * math.prod(scan.matrix)), 2 * SHORTEST_RUN)
    for series in np.moveaxis(numbers, scan.frames, -1).reshape(-1, peaks.shape[scan.frames]):
        is_measured = peaks.flat[series] > 0
        yield from series[~is_measured, None]
        if is_measured.any():
            yield from np.array_split(series[is_measured], math.ceil(is_measured.sum() / longest))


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


def _residual(scan: Scan, path: Path) -> Extra:
    """Complex, and shaped like the k-space."""
    *shape, coils, height, width = scan.kspace.shape
    plane = Frame(placeholder((height, width), np.complex64), Metadata(channels="L"))
    stack = Stack([plane] * (math.prod(shape) * coils), Arrangement(shape=(*shape, *[coils] * (coils > 1))))

    def arranged(part: _SlicePart, share: Share) -> Share:
        planes = [image * coils + coil for coil in range(coils) for image in part.planes]
        real, imaginary = share.samples.reshape(2, 1, -1, height, width)
        return Share(planes, 0, 0, real + 1j * imaginary)

    def as_bart(whole: Stack, path: Path, _: str) -> list[str]:
        write_bart(whole.array().reshape(scan.kspace.shape), scan, path)
        return []

    if path.suffix.lower() == ".cfl":
        return Extra(stack, arranged, as_bart)
    _sample_type(path, "complex64")
    return Extra(stack, arranged)


def survey_kspace(source: Path, output: Path, options: Options, record: Record) -> Survey:
    """A report shows the brightest slice."""
    scan = read_scan(source, options.mask, options.traj)
    scan = with_maps(scan, options.maps) if options.maps else scan
    shape, size, dtype = scan.kspace.shape[:-3], scan.image_size, _sample_type(output, options.dtype)
    images = np.zeros((*shape, *size), np.complex64)
    stack = _stack(images, scan, options)
    if output.suffix.lower() != ".cfl":
        check_stack_writable(stack, output, dtype=dtype.name)
    record.notes += scan.notes
    if dtype.kind in "iu":
        record.notes.append(f"the magnitude was scaled to fill {dtype}; --dtype float32 keeps the data's unit")
    record.warnings += scan.warnings
    whiten = None if scan.noise is None else whitening(torch.from_numpy(scan.noise))
    if scan.noise is not None:
        said = "the coils were whitened by the file's noise scan"
        record.notes.append("the noise scan is too short or flat to whiten the coils" if whiten is None else said)
    peaks = np.reshape([_zero_filled(scan.indexed(place)).max().item() for place in np.ndindex(shape)], shape)
    unit = 1.0 if AS_STORED[0] <= peaks.max() <= AS_STORED[1] else float(peaks.max())

    def problem(numbers: np.ndarray) -> _Slice:
        index = np.unravel_index(numbers.squeeze(), shape) if shape else ()
        return _Slice(scan.indexed(index), unit, whiten, options.noise)

    parts = [
        _SlicePart(tuple(numbers.tolist()), {"slice": int(numbers[0])}, size, partial(problem, numbers))
        for numbers in _together(scan, peaks)
    ]
    brightest = next(number for number, part in enumerate(parts) if peaks.argmax() in part.planes)
    sink = MemorySink(output, stack, partial(_write, images, unit, scan, options, output), "slices")
    extras = {"residual": _residual(scan, options.residual)} if options.residual else {}
    return Survey(parts, sink, (brightest, None), extras=extras)
