"""From a file of images to a file of restored ones, plane by plane."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.atomic import atomic_path
from costa.errors import CostaError
from costa.images.formats.kernel_files import write_kernel
from costa.images.reading import read_stack
from costa.images.writing import check_stack_writable, write_stack
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.resizing import resized
from costa.restoration.files.alpha import enlarge_alpha
from costa.restoration.files.given_kernel import GivenKernel
from costa.restoration.files.masks import masks_for, read_mask
from costa.restoration.files.options import Options
from costa.restoration.files.planes import Planes
from costa.restoration.files.records import Record
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.restoration.result import Restoration

SMALLEST_SIDE = 8


def _has_data(plane: Measurement) -> bool:
    seen = plane.y.isnan().logical_not_()
    return bool((seen if plane.measured is None else seen & plane.measured).any())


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


def _restored_plane(plane: Measurement, kernel: Kernel, options: Options, method: Method) -> Restoration:
    """A scale that is not whole is solved at the next that is, and the result is resampled."""
    height, width = plane.y.shape[2:]
    circular, scale = options.boundary == "circular", options.scale
    blur = Convolution(kernel, (height, width), math.ceil(scale), "circular" if circular else "open")
    noise = None if options.noise is None else NoiseModel(plane.y.new_tensor([options.noise]))
    result = restore_measurement(replace(plane, operator=blur, noise=noise), method)
    if not all(channel.isfinite().all() for channel in result.x[0]):
        raise CostaError("the solver gave NaN or infinite values")
    return replace(result, x=resized(result.x, (round(scale * height), round(scale * width)), options.centres))


def _enlarged(plane: Measurement, options: Options, method: Method) -> Tensor:
    """With no blur but that of resizing, and at its own level of noise."""
    kernel, _ = GivenKernel(None, options.scale, options.centres).fitted(*plane.y.shape[2:])
    return _restored_plane(plane, kernel, replace(options, noise=None), method).x


def restore_images(
    source: Path, output: Path, options: Options, given: GivenKernel, method: Method, record: Record
) -> tuple[Tensor, Restoration] | None:
    """With --report, returns the input and the result of the plane that stands for the file."""
    stack = read_stack(source)
    height, width = (min(frame.samples.shape[axis] for frame in stack.frames) for axis in (0, 1))
    if min(height, width) < SMALLEST_SIDE:
        raise CostaError(f"{source} is {width}×{height}; the least is {SMALLEST_SIDE}×{SMALLEST_SIDE}")
    check_stack_writable(stack, output, options.scale)
    planes = Planes(stack, masks_for(stack, read_mask(options.mask), options.mask) if options.mask else None)
    if not any(_has_data(planes[number]) for number in range(len(planes))):
        raise CostaError(f"{source} has no measured pixel: all are NaN, blank or masked")
    record.notes += stack.arrangement.notes
    record.warnings += stack.arrangement.warnings
    shown, drawn = planes.most_telling(), None
    if options.kernel == "auto":
        kernel = _estimated_kernel(planes[shown], options, method.device, record)
    else:
        kernel, cut = given.fitted(height, width)
        record.kernel_mends += cut
    if kernel is None and source.suffix.lower() == output.suffix.lower():
        with atomic_path(output) as partial:  # Writing a JPEG anew would cost it a little.
            shutil.copyfile(source, partial)
        return None
    if kernel is not None:
        stack = planes.enlarged(options.scale, options.centres)
        enlarge_alpha(planes.stack, stack, lambda alpha: _enlarged(alpha, options, method))
        for number in tqdm(range(len(planes)), "planes", leave=False, disable=None if len(planes) > 1 else True):
            plane, draw = planes[number], options.report and number == shown
            result = _restored_plane(plane, kernel, options, replace(method, keep_p=draw)) if _has_data(plane) else None
            planes.store(number, None if result is None else result.x, stack)
            record.add(result, planes.place(number))
            drawn = (plane.y, result) if draw and result else drawn
            del plane, result  # before the next plane's are made
    record.warnings += write_stack(stack, output)
    return drawn
