"""From a file of images to a file of restored ones, a plane or a volume at a time."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from costa.atomic import atomic_path
from costa.diagnosis.findings import Findings
from costa.errors import CostaError
from costa.images.formats.kernel_writing import write_kernel
from costa.images.formats.table import suffix_of
from costa.images.reading import read_stack
from costa.images.stack import Stack
from costa.images.writing import check_stack_writable, write_stack
from costa.measurement.measurement import Measurement
from costa.operators.kernels.kernel import Kernel
from costa.restoration.files.alpha import enlarge_alpha
from costa.restoration.files.kernels.fitting import fitted
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.masks import inversion_warning, masks_for, read_mask
from costa.restoration.files.options import Options
from costa.restoration.files.output import ResultStack
from costa.restoration.files.pieces import as_planes
from costa.restoration.files.planes import Planes, has_data
from costa.restoration.files.progress import with_progress
from costa.restoration.files.provenance import provenance
from costa.restoration.files.records import Record
from costa.restoration.files.restoring import restored, shared_findings
from costa.restoration.method import Method, one_by_one
from costa.restoration.result import Restoration

SMALLEST_SIDE = 8


def _estimated_kernel(plane: Measurement, options: Options, device: torch.device, record: Record) -> Kernel | None:
    """None if the picture is best left as it is."""
    from costa.blind.estimate import find_blur  # slow to import

    finding = find_blur(plane.y, options.kernel_size, measured=plane.measured, ceiling=plane.ceiling, device=device)
    record.kernel_estimate = finding.facts()
    (record.warnings if finding.is_warning else record.notes).append(finding.message)
    if options.save_kernel:
        write_kernel(finding.kernel.numpy(), options.save_kernel)
    if options.report and not finding.act:
        record.notes.append("nothing was solved, so there is no report")
    return Kernel.of(finding.kernel, finding.error) if finding.act else None


def _piece(
    options: Options, item: tuple[Measurement, Kernel | None, Findings | None, bool], method: Method
) -> Restoration | None:
    m, kernel, shared, drawn = item
    return restored(m, kernel, options, replace(method, keep_p=drawn), shared) if kernel and has_data(m) else None


def _enlarged(plane: Measurement, options: Options, method: Method) -> Tensor:
    """With no blur but that of resizing, and at its own level of noise."""
    kernel, _ = fitted([], tuple(plane.y.shape[2:]), options.scale, options.centres)
    return restored(plane, kernel, replace(options, noise=None), method).x


def _planes(source: Path, stack: Stack, deep: bool, options: Options, record: Record) -> Planes:
    height, width = (min(frame.samples.shape[axis] for frame in stack.frames) for axis in (0, 1))
    if min(height, width) < SMALLEST_SIDE:
        raise CostaError(f"{source} is {width}×{height}; the least is {SMALLEST_SIDE}×{SMALLEST_SIDE}")
    masks = None
    if options.mask:
        masks = masks_for(stack, mask := read_mask(options.mask, deep), options.mask)
        record.warnings += inversion_warning(mask)
    planes = Planes(stack, masks)
    qualities = planes.qualities.values()
    record.notes += dict.fromkeys(sum((each.notes for each in qualities), stack.arrangement.notes))
    record.warnings += dict.fromkeys(sum((each.warnings for each in qualities), stack.arrangement.warnings))
    return planes


def restore_images(
    source: Path, output: Path, options: Options, given: GivenKernels, method: Method, record: Record
) -> tuple[Tensor, Restoration] | None:
    """With --report, returns the input and the result of the piece that stands for the file."""
    stack = read_stack(source)
    stack = as_planes(stack) if (deep := given.needs_depth(stack)) else stack
    check_stack_writable(stack, output, options.scale, options.dtype)
    planes, pieces = _planes(source, stack, deep, options, record), given.pieces(stack, record)
    if not any(map(planes.has_data, pieces)):
        raise CostaError(f"{source} has no measured pixel: all are NaN, blank or masked")
    shown, drawn, results = planes.most_telling(pieces), None, ResultStack(planes, options, output)
    if options.kernels == ("auto",):
        kernels = [_estimated_kernel(planes.measurement(shown), options, method.device, record)] * len(pieces)
    else:
        kernels = given.kernels(pieces, planes, record)
    same = suffix_of(source) == suffix_of(output) and ".ome." not in suffix_of(output)  # OME-XML names its own file
    if not any(kernels) and same and source.is_file() and not options.dtype:
        with atomic_path(output) as copy:  # Writing a JPEG anew would cost it a little.
            shutil.copyfile(source, copy)
        return None
    enlarge_alpha(stack, results.stack, lambda alpha: _enlarged(alpha, options, method))
    record.volumes = any(piece.is_volume for piece in pieces)
    record.spacing = given.grid(stack).spacing
    shared = shared_findings(pieces, kernels, planes.measurement, options, method)
    draws = [options.report and piece is shown for piece in pieces]
    items = zip(map(planes.measurement, pieces), kernels, shared, draws, strict=True)
    # Workers take whole pieces, or else the blocks of the only one.
    solved = (method.spread if len(pieces) > 1 else one_by_one)(partial(_piece, options), items, method)
    for piece, draw in with_progress(list(zip(pieces, draws, strict=True)), "volumes" if record.volumes else "planes"):
        if (result := next(solved)) and draw:
            drawn = planes.measurement(piece).y, result
        results.store(piece, result)
        if any(kernels):
            record.add(result, planes.place(piece))
        del result  # before the next piece's is made
    del items, solved
    notes, warnings = results.lines()
    record.notes += notes
    record.warnings += warnings + write_stack(results.stack, output, provenance(options, record))
    return drawn
