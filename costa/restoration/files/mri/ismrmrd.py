"""ISMRMRD: a record for each readout, with its counters and its place in the scanner."""

from dataclasses import replace

import h5py
import numpy as np

from costa.errors import CostaError
from costa.images.formats.extras import require
from costa.restoration.files.mri.encoding import Encoding
from costa.restoration.files.mri.scan import Scan, check_count, grid_of, inverse_along

_COUNTERS = ("set", "contrast", "phase", "repetition", "slice")
_NOT_OF_THE_IMAGE = (
    *("NAVIGATION_DATA", "PHASECORR_DATA", "HPFEEDBACK_DATA", "DUMMYSCAN_DATA", "RTFEEDBACK_DATA"),
    *("SURFACECOILCORRECTIONSCAN_DATA", "PHASE_STABILIZATION", "PHASE_STABILIZATION_REFERENCE", "NOISE_MEASUREMENT"),
)
_STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")
# If more than this share of the lines lie outside the matrix, it is the header that is wrong.
MOST_OUTSIDE = 0.1
# From ISMRMRD's axes, which are DICOM's, to NIfTI's.
TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def _has(records: np.ndarray, *flags: str) -> np.ndarray:
    bits = sum(1 << getattr(require("ismrmrd"), f"ACQ_IS_{flag}") - 1 for flag in flags)
    return records["head"]["flags"] & np.uint64(bits) != 0


def _samples(record: np.void) -> np.ndarray:
    """(coils, samples), with 0 for those that are to be discarded."""
    head = record["head"]
    samples = record["data"].view(np.complex64).reshape(head["active_channels"], head["number_of_samples"])
    numbers = np.arange(samples.shape[1])
    return samples * ((numbers >= head["discard_pre"]) & (numbers < len(numbers) - int(head["discard_post"])))


def _places(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(lines, counters): which image each line belongs to. And the first line of each slice, in order of position."""
    head = lines["head"]
    places = np.stack([np.unique(head["idx"][name], return_inverse=True)[1] for name in _COUNTERS], axis=1)
    firsts = head[np.unique(places[:, -1], return_index=True)[1]]
    order = np.argsort(firsts["position"] @ firsts["slice_dir"][0], kind="stable")
    places[:, -1] = np.argsort(order)[places[:, -1]]
    return places, firsts[order]


def _gridded(lines: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(…, z, coils, y, x), where `places` has each line's indices up to y. Repeated lines are averaged."""
    total, count = np.zeros(shape, np.complex64), np.zeros((*shape[:-3], 1, *shape[-2:]), np.float32)
    width = shape[-1]
    for line, is_reversed, (*image, row) in zip(lines, _has(lines, "REVERSE"), places, strict=True):
        samples = _samples(line)[:, :: -1 if is_reversed else 1]
        length = samples.shape[1]
        # An echo that is cut short lies by its centre.
        start = 0 if length == width else width // 2 - (int(line["head"]["center_sample"]) or length // 2)
        samples = samples[:, max(-start, 0) : width - start]
        place = (*image, slice(None), row, slice(max(start, 0), start + length))
        total[place] += samples
        count[place] += samples.any(0)
    np.divide(total, count.clip(1), out=total)
    # A 3-D scan is parted along its readout, which is always sampled in full.
    return inverse_along(total, -1).swapaxes(-4, -1) if shape[-4] > 1 else total


def _steps(lines: np.ndarray) -> np.ndarray:
    return np.stack([lines["head"]["idx"][name].astype(int) for name in _STEPS], axis=1)


def _cartesian(lines: np.ndarray, places: np.ndarray, encoding: Encoding, shape: tuple[int, ...]) -> Scan:
    matrix = np.array([shape[-4], shape[-2]])
    centre = [encoding.centre(2, matrix[0]), encoding.centre(1, matrix[1])]
    steps = (_steps(lines) + matrix // 2 - centre) * (matrix > 1)
    inside = ((steps >= 0) & (steps < matrix)).all(1)
    if inside.mean() < 1 - MOST_OUTSIDE:
        raise CostaError(
            f"{(~inside).sum():,} of its {len(lines):,} lines lie outside the matrix that its header gives"
        )
    notes = () if inside.all() else (f"lines left out as they lie outside the matrix: {(~inside).sum():,}",)
    return Scan(_gridded(lines[inside], np.hstack([places, steps])[inside], shape), notes=notes)


def _reference(lines: np.ndarray, slices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One for each slice. It lies in the middle of k-space, however its lines are numbered."""
    matrix, steps = np.array([shape[-4], shape[-2]]), _steps(lines)
    steps += matrix // 2 - (steps.min(0) + steps.max(0) + 1) // 2
    matches = lines["head"]["idx"]["slice"][:, None] == slices["idx"]["slice"]
    kept = matches.any(1) & ((steps >= 0) & (steps < matrix)).all(1)
    return _gridded(lines[kept], np.column_stack([matches.argmax(1), steps])[kept], shape[-5:])


def _off_the_grid(lines: np.ndarray, places: np.ndarray, encoding: Encoding, file_size: int) -> Scan:
    """Each image's shots follow each other as they were taken. A stack of stars or spirals is parted into slices."""
    head = lines["head"]
    if (head["trajectory_dimensions"] < 2).any():
        raise CostaError(f"its trajectory is {encoding.trajectory}, but its readouts do not hold one")
    if (depth := encoding.matrix("encodedSpace")[2]) > 1 and head["trajectory_dimensions"].max() > 2:
        raise CostaError("its trajectory is 3-D, and only those in a plane, or stacks of them, are restored")
    planes = (_steps(lines)[:, 0] + depth // 2 - encoding.centre(2, depth)) * (depth > 1)
    places = np.column_stack([places, planes])
    shots = np.unique(places, axis=0, return_counts=True)[1].max()
    outer = (*(places.max(0)[:-1] + 1), max(depth, 1))
    check_count(shape := (*outer, head["active_channels"][0], shots, head["number_of_samples"].max()), file_size)
    kspace, points = np.zeros(shape, np.complex64), np.zeros((*outer, *shape[-2:], 2), np.float32)
    taken = np.zeros(outer, int)
    for line, image in zip(lines, map(tuple, places), strict=True):
        samples, shot = _samples(line), taken[image]
        kspace[image][:, shot, : samples.shape[1]] = samples
        points[image][shot, : samples.shape[1]] = line["traj"].reshape(samples.shape[1], -1)[:, 1::-1]
        taken[image] += 1
    if depth > 1:
        middle = points[..., depth // 2, None, :, :, :]
        if not np.allclose(points[taken > 0], np.broadcast_to(middle, points.shape)[taken > 0], atol=1e-4):
            raise CostaError("its partitions have different trajectories, so it cannot be parted into slices")
        kspace, points = inverse_along(kspace, -4), np.broadcast_to(middle, points.shape)
    if not np.isfinite(points).all():
        raise CostaError("its trajectory must hold finite numbers")
    # The format names no unit. Writers use cycles per pixel, radians per pixel, and cycles per field of view.
    grid, widest = tuple(encoding.matrix("reconSpace")[1::-1]), np.abs(points).max()
    if widest < 4:
        return Scan(
            kspace, trajectory=points * np.array(grid, np.float32) / (1 if widest < 1 else 2 * np.pi), grid=grid
        )
    return Scan(kspace, trajectory=points, grid=grid_of(points), size=(grid[0], grid[1]))


def _located(scan: Scan, slices: np.ndarray, axes: tuple[int, int, int]) -> Scan:
    """`axes` are those of read, phase and slice along which the slices, the rows and the columns run."""
    directions = np.stack([slices[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=1).astype(float)
    gaps, spacing = np.diff(slices["position"].astype(float), axis=0), scan.spacing
    if scan.is_3d and len(slices) > 1:  # Each slab has a place of its own.
        return scan
    if not (np.allclose(directions, directions[0], atol=1e-3) and np.allclose(gaps, gaps[:1], atol=0.05)):
        return replace(scan, warnings=("its slices are not parallel and evenly spaced, so they make no volume",))
    if gaps.any():
        spacing = (1e3 * float(np.linalg.norm(gaps.mean(0))), *spacing[1:])
    if not all(spacing) or abs(np.linalg.det(directions[0])) < 0.5:
        return replace(scan, spacing=spacing)
    steps = directions[0, list(axes)] * np.array(spacing)[:, None] / 1e3
    steps[0] = gaps.mean(0) if gaps.any() else steps[0]
    # A position is that of the middle of a slice, or of a slab.
    middle = np.array([scan.kspace.shape[-4] if scan.is_3d else 0, *scan.image_size]) // 2
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps[::-1], slices["position"][0] - middle @ steps])
    return replace(scan, spacing=spacing, affine=tuple(map(tuple, (TO_RAS @ affine).tolist())))


def read_ismrmrd(dataset: h5py.Group) -> Scan:
    encoding, file_size = Encoding(dataset["xml"]), dataset.file.id.get_filesize()
    check_count((dataset["data"].size, dataset["data"].dtype.itemsize), file_size)
    records = dataset["data"][()]
    lines = records[~_has(records, *_NOT_OF_THE_IMAGE) & (records["head"]["encoding_space_ref"] == 0)]
    # A reference scan of its own may have another contrast.
    separate = encoding.text("parallelImaging/calibrationMode", "") in ("separate", "external")
    is_reference = separate & _has(lines, "PARALLEL_CALIBRATION")
    reference, lines = lines[is_reference], lines[~is_reference]
    if not len(lines):
        raise CostaError("it holds no line of an image")
    width, height, depth = encoding.matrix("encodedSpace")
    image = (max(depth, 1), int(lines["head"]["active_channels"][0]), height, width)
    claimed = [1 + int(lines["head"]["idx"][name].max()) for name in _COUNTERS]
    places, slices = _places(lines)
    counts = tuple((places.max(0) + 1).tolist())
    if encoding.trajectory == "epi":
        raise CostaError("it is an EPI scan, whose ghosts and ramps are not corrected here")
    if encoding.trajectory == "cartesian":
        check_count((*claimed, *image), file_size)
        scan, axes = _cartesian(lines, places, encoding, (*counts, *image)), (0, 1, 2) if depth > 1 else (2, 1, 0)
        scan = replace(scan, reference=_reference(reference, slices, (*counts, *image)) if len(reference) else None)
    else:
        scan, axes = _off_the_grid(lines, places, encoding, file_size), (2, 1, 0)
    # Cardiac phases are the frames if there are any, and else repetitions.
    frames = next(
        (_COUNTERS.index(name) for name in ("phase", "repetition") if counts[_COUNTERS.index(name)] > 1), None
    )
    noise = [_samples(record) for record in records[_has(records, "NOISE_MEASUREMENT")]]
    letters = "TTTTTZ" if depth > 1 else "TTTTZT"
    scan = replace(scan, axes=letters, frames=frames, noise=np.hstack(noise) if noise else None, is_3d=depth > 1)
    return _located(encoding.sized(scan, axes).squeezed(), slices, axes)
