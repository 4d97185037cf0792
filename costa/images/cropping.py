"""A region of a stack, described so that each of its pixels keeps its place in the world."""

import math
from dataclasses import replace

import numpy as np

from costa.errors import CostaError
from costa.images.acquisition import to_old_pixels
from costa.images.formats.fits.cropping import cropped_hdus
from costa.images.formats.zarr.attributes import cropped_header
from costa.images.metadata import Kept
from costa.images.stack import Frame, Stack

MOST_CHANNELS = 4
# Planes, rows and columns. With no planes named, it has all.
Region = tuple[range | None, range, range]


def parse_crop(text: str) -> list[tuple[int, int | None]]:
    """The start and the stop along each axis. Either may be left out."""
    try:
        ends = [
            (int(start or 0), int(stop) if stop else None) for start, stop in (a.split(":") for a in text.split(","))
        ]
    except ValueError:
        ends = []
    if len(ends) not in (2, 3) or any(start < 0 or (stop is not None and stop <= start) for start, stop in ends):
        raise CostaError(f"--crop takes Y0:Y1,X0:X1 or Z0:Z1,Y0:Y1,X0:X1, each from low to high, not {text!r}")
    return ends


def depth_axis(stack: Stack) -> int | None:
    """Z, or else the only axis that runs over images, if it is too long for channels."""
    arrangement, long = stack.arrangement, np.flatnonzero(np.greater(stack.arrangement.shape, 1))
    if arrangement.series or not stack.uniform:
        return None
    axis = arrangement.named("Z").find("Z")
    return axis if axis >= 0 else int(long[0]) if len(long) == 1 and len(stack.frames) > MOST_CHANNELS else None


def region_of(stack: Stack, text: str) -> Region:
    ends, axis = parse_crop(text), depth_axis(stack)
    lengths = [min(frame.samples.shape[side] for frame in stack.frames) for side in (0, 1)]
    if len(ends) == 3:
        if axis is None:
            raise CostaError("--crop names planes, but the image is not one stack with a Z axis: give Y0:Y1,X0:X1")
        lengths.insert(0, stack.arrangement.shape[axis])
    ranges = [range(start, stop or length) for (start, stop), length in zip(ends, lengths, strict=True)]
    if any(not each or each.stop > length for each, length in zip(ranges, lengths, strict=True)):
        raise CostaError(f"--crop {text} goes beyond the image, which is {','.join(f'0:{n}' for n in lengths)}")
    return ranges[0] if len(ranges) == 3 and len(ranges[0]) < lengths[0] else None, ranges[-2], ranges[-1]


def kept_frames(stack: Stack, region: Region) -> np.ndarray:
    """Their numbers, in the shape of the region's arrangement."""
    numbers = np.arange(math.prod(stack.arrangement.shape)).reshape(stack.arrangement.shape)
    return numbers if region[0] is None else numbers.take(region[0], depth_axis(stack))


def cropped(stack: Stack, region: Region) -> Stack:
    """Frames that stay on disk give placeholders."""
    (depth, rows, columns), numbers = region, kept_frames(stack, region)
    origin, frames = (columns.start, rows.start, depth.start if depth else 0), []
    for frame in (stack.frames[number] for number in numbers.flat):
        samples = frame.samples[rows.start : rows.stop, columns.start : columns.stop]
        samples = samples if frame.read else samples.copy()
        how = frame.metadata.acquisition.moved(to_old_pixels((1, 1), True, origin))
        frames.append(Frame(samples, replace(frame.metadata, origin=origin, acquisition=how)))
    # A TIFF's first page speaks for the others.
    of_the_file = {name: getattr(stack.frames[0].metadata, name) for name in ("tiff", "exif", "xmp", "iptc")}
    frames[0] = Frame(frames[0].samples, replace(frames[0].metadata, **of_the_file))
    headers, left_out = dict(stack.arrangement.headers), stack.arrangement.left_out
    if Kept.FITS in headers:
        indices = {frame.metadata.fits_index or 0 for frame in stack.frames}
        headers[Kept.FITS], stale = cropped_hdus(headers[Kept.FITS], indices, region)
        left_out += stale
    if Kept.ZARR in headers:
        axes = {-2: rows, -1: columns} | ({depth_axis(stack) or 0: depth} if depth else {})
        headers[Kept.ZARR] = cropped_header(headers[Kept.ZARR], axes)
    for each_frames in (Kept.DICOM, Kept.TIMING) if depth else ():
        left_out += (str(each_frames),) * (headers.pop(each_frames, None) is not None)
    return Stack(frames, replace(stack.arrangement, shape=numbers.shape, headers=headers, left_out=left_out))
