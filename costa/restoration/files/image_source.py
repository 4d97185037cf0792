"""A file of images as the job's source: its planes or volumes, their kernels, and the sink that suits its size."""

import math
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor

from costa import __version__
from costa.atomic import atomic_path
from costa.errors import CostaError
from costa.images.cropping import cropped, region_of
from costa.images.formats.table import suffix_of
from costa.images.metadata import Kept
from costa.images.reading import check_size, read_stack
from costa.images.regions.held import Held
from costa.images.regions.lazy import LazyStack
from costa.images.stack import Frame, Stack
from costa.images.writing import check_stack_writable, write_stack
from costa.measurement.measurement import Measurement
from costa.operators.kernels.kernel import Kernel
from costa.restoration.files import sampling
from costa.restoration.files.alpha import enlarge_alpha
from costa.restoration.files.cropping import CroppedPart, pieces_in
from costa.restoration.files.encoding import Encoding
from costa.restoration.files.kernels.fitting import fitted
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import as_planes, places_of, with_channels
from costa.restoration.files.planes import has_data
from costa.restoration.files.readers import DiskReader, MemoryReader, Reader
from costa.restoration.files.records import Record
from costa.restoration.files.restoring import Blurred, ImagePart, with_shared_findings
from costa.restoration.files.sinks.disk import DiskSink
from costa.restoration.files.sinks.memory import MemorySink
from costa.restoration.files.sinks.target import Target
from costa.restoration.files.sinks.unfinished import digest, is_unfinished, network_settings
from costa.restoration.files.source import Extra, Sink, Survey
from costa.restoration.files.window import LEAST_SEEN, Window
from costa.restoration.method import Method

SMALLEST_SIDE = 8
# In pixels of the result. Up to these, and `sampling.WHOLE` for a volume, a file is held in memory.
LARGE_PLANE, LARGE_STACK, MANY_PLANES = 2**25, 2**26, 10_000
_DECISIVE_FLAGS = (
    "scale",
    "noise",
    "solver",
    "iterations",
    "sampling",
    "spacing",
    "dtype",
    "block",
    "crop",
    "resolution",
    "exact-kernel",
)


def _is_large(stack: Stack, output: Path, given: GivenKernels) -> bool:
    """Or its output is a store, whose users expect a job to go on after a kill. The stack is grey and uniform."""
    plane, count = math.prod(stack.frames[0].samples.shape) * given.options.scale**2, len(stack.frames)
    if suffix_of(output) == ".zarr" or is_unfinished(output):
        return True
    if plane > LARGE_PLANE or plane * count > LARGE_STACK or count > MANY_PLANES:
        return True
    if plane * count <= sampling.WHOLE or stack.frames[0].metadata.origin:  # a region may be one plane of a volume
        return plane * count > sampling.WHOLE
    depth = max(len(piece.planes) for piece in given.pieces(stack, Record()))
    return depth > 1 and depth * plane > sampling.WHOLE


def _opened(source: Path, output: Path, given: GivenKernels, held: Held | None) -> tuple[Stack, LazyStack | None]:
    """The second is None if the stack holds its samples."""
    options = given.options
    lazy = options.by_region(source, output, held)
    if lazy and min(lazy.regions.size) >= SMALLEST_SIDE:
        is_stack = not lazy.may_be_picture or given.needs_depth(lazy.stack)
        if is_stack and (options.crop or _is_large(lazy.stack, output, given)):
            return with_channels(lazy.stack, len(given.sources)), lazy
    if lazy and not held:
        check_size(source, options.scale)
    stack = held.whole() if held else read_stack(source)
    height, width = (min(frame.samples.shape[axis] for frame in stack.frames) for axis in (0, 1))
    if min(height, width) < SMALLEST_SIDE:
        raise CostaError(f"{source} is {width}×{height}; the least is {SMALLEST_SIDE}×{SMALLEST_SIDE}")
    stack = as_planes(stack) if given.needs_depth(stack) else stack
    return with_channels(stack, len(given.sources)) if options.crop else stack, None


def _decisive_settings(reader: DiskReader, stack: Stack, kernels: list[Kernel | None], options: Options) -> dict:
    """The kernels count by their taps, rounded so that another processor gives the same."""
    taps = [(kernel.taps / kernel.taps.max()).half().numpy() for kernel in dict.fromkeys(kernels) if kernel]
    layout = stack.arrangement.shape, stack.arrangement.axes, reader.regions.size, str(reader.regions.dtype)
    return {
        **{f"--{name}": getattr(options, name.replace("-", "_")) for name in _DECISIVE_FLAGS},
        **network_settings(options),
        **{f"--{name}": "given" for name in options.extras},
        "the kernel": digest(*taps),
        "the input": repr((layout, reader.blank, reader.levels)),
        "costa's version": __version__,
    }


def _enlarged(options: Options, method: Method, alpha: Measurement) -> Tensor:
    """With no blur but that of resizing, and at its own noise level."""
    kernel, _ = fitted([], tuple(alpha.y.shape[2:]), options.scale, options.centres)
    result = Blurred(alpha, kernel, replace(options, noise=None, resolution=None)).solve(method)
    assert result is not None
    return result.x


def _copy(source: Path, output: Path, _: str) -> list[str]:
    with atomic_path(output) as copy:
        shutil.copyfile(source, copy)
    return []


def _extras(stack: Stack, encoding: Encoding, options: Options) -> dict[str, Extra]:
    """They lie where the result does. A DICOM header would give them the unit of the input."""
    extras, headers = {}, dict(stack.arrangement.headers)
    headers.pop(Kept.DICOM, None)
    for name, path in options.extras.items():
        is_ratio = name == "residual"
        own = Stack([encoding.extra(f, is_ratio) for f in stack.frames], replace(stack.arrangement, headers=headers))
        check_stack_writable(own, path)
        extras[name] = Extra(own, None if is_ratio else ImagePart.in_result_unit)
    return extras


def survey_images(
    source: Path, output: Path, given: GivenKernels, method: Method, record: Record, held: Held | None = None
) -> Survey:
    options, (whole, lazy) = given.options, _opened(source, output, given, held)
    region = region_of(whole, options.crop) if options.crop else None
    stack = cropped(whole, region) if region else whole
    check_stack_writable(stack, output, options.scale, options.dtype)
    encoding = Encoding(suffix_of(output), options.dtype, options.scale, options.centres)
    extras = _extras(stack, encoding, options)
    record.notes += stack.arrangement.notes
    record.warnings += stack.arrangement.warnings
    pieces, deep = given.pieces(whole, record), given.needs_depth(whole)
    result_planes = pieces_in(region, pieces, whole) if region else {}
    pieces = list(result_planes) or pieces
    record.volumes, record.spacing = any(piece.is_volume for piece in pieces), given.grid(whole).spacing
    from_disk = lazy and DiskReader.of(lazy, pieces, options.mask, deep, record, region)
    on_disk = from_disk and (not region or (options.writes_by_region(output) and _is_large(stack, output, given)))
    reader: Reader = from_disk or MemoryReader(whole, options.mask, deep, record)
    surveyed = of_kernels = reader
    if region:
        # What has been read anyway tells the kernel and the noise as it does for the whole result.
        reader = window = Window(reader, region, is_held=not on_disk)
        surveyed = replace(window, least=LEAST_SEEN if lazy or record.volumes else sampling.PLANE_MIDDLE)
        of_kernels = surveyed if lazy and not given.are_found_in_the_image else of_kernels
    if not on_disk and not any(has_data(plane.measurement()) for piece in pieces for plane in reader.read(piece, None)):
        raise CostaError(f"{source} has no measured pixel{' there' * bool(region)}: all are NaN, blank or masked")

    kernels, taps = given.kernels(pieces, whole, of_kernels, method.device, record)
    record.is_restored = any(kernels)
    same_format = suffix_of(source) == suffix_of(output) and ".ome." not in suffix_of(output)  # OME-XML names its file
    if not any(kernels) and same_format and source.is_file() and not (options.dtype or region or extras or held):
        # Writing a JPEG anew would cost it a little.
        return Survey([], MemorySink(output, stack, partial(_copy, source, output)), kernels=taps)

    sink: Sink
    if from_disk and on_disk:
        described = [encoding.described(frame, from_disk.blank) for frame in stack.frames]
        (size, dtype, metadata), old_type = described[0], from_disk.regions.dtype.newbyteorder("=")
        target = Target(output, size, dtype, [each.metadata for each in described], stack.arrangement)
        sink = DiskSink(target, _decisive_settings(from_disk, stack, kernels, options), options.skip_existing)
        record.notes += encoding.notes(old_type, from_disk.levels, dtype, metadata)
    else:
        blank = {"blank": from_disk.blank} if from_disk else {}
        frames = (Frame(frame.samples, replace(frame.metadata, **blank)) for frame in stack.frames)  # type: ignore[arg-type]
        result = replace(stack, frames=[*map(encoding.empty, frames)])
        enlarge_alpha(stack, result, partial(_enlarged, options, method))
        sink = MemorySink(output, result, partial(write_stack, result, output), record.noun)
        old, new = reader.read(pieces[0], None)[0], result.frames[0]
        record.notes += encoding.notes(old.samples.dtype, old.levels, new.samples.dtype, new.metadata)

    places = places_of(pieces, whole)
    parts = [ImagePart(surveyed, *each, options, encoding) for each in zip(pieces, places, kernels, strict=True)]
    parts = with_shared_findings(parts, method, each=bool(region) and not (lazy or record.volumes))
    if region:
        parts = [CroppedPart.of(part, window, result_planes[part.piece], method) for part in parts]
    shown = sampling.most_telling(reader, pieces) if options.report and any(kernels) else None
    middle = None if shown is None else (pieces.index(shown), sampling.middle(reader, shown))
    return Survey(parts, sink, middle, taps, extras)
