"""--crop: a region of each piece, which is solved with a margin around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from costa.images.cropping import Region, kept_frames
from costa.images.stack import Stack
from costa.restoration.blocks import ALIGNMENT
from costa.restoration.files.pieces import Box, Piece, as_box
from costa.restoration.files.restoring import Blurred, ImagePart
from costa.restoration.files.sinks.layout import overlap
from costa.restoration.files.window import LEAST_SEEN, Window, grown
from costa.restoration.method import Method
from costa.restoration.result import LIKE_Y, Restoration

# A volume pays for its margin along three axes, so a small region gets less of one than a block does.
THIN_MARGIN, SIDE_PER_MARGIN = 4, 32


def pieces_in(region: Region, pieces: Sequence[Piece], stack: Stack) -> dict[Piece, tuple[int, ...]]:
    """Those that reach into the region, each with the numbers that its planes have in the result."""
    frames = set(kept_frames(stack, region).ravel().tolist())
    kept = [number for number, (frame, _) in enumerate(stack.planes) if frame in frames]
    numbers = {old: new for new, old in enumerate(kept)}
    planes = {piece: tuple(numbers[plane] for plane in piece.planes if plane in numbers) for piece in pieces}
    return {piece: own for piece, own in planes.items() if own}


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithMargin(Blurred):
    inside: tuple[slice, ...]

    def _trimmed(self, image: Tensor, scale: int = 1) -> Tensor:
        depth, rows, columns = self.inside
        image = image[..., scale * rows.start : scale * rows.stop, scale * columns.start : scale * columns.stop]
        return image[:, :, depth] if image.ndim == 5 else image

    def solve(self, method: Method) -> Restoration | None:
        if (result := super().solve(method)) is None:
            return None
        if (m := result.details.inspected) and m.measured is not None:  # which a report shows
            inspected = replace(m, measured=self._trimmed(m.measured))
            result = replace(result, details=replace(result.details, inspected=inspected))
        scale = int(self.options.scale)
        return result.with_images(lambda name, image: self._trimmed(image, 1 if name in LIKE_Y else scale))

    def picture(self) -> Tensor:
        return self._trimmed(super().picture())


@dataclass(frozen=True, eq=False, kw_only=True)
class CroppedPart(ImagePart):
    """To a sink, it is as large as the region."""

    reader: Window
    result_planes: tuple[int, ...]
    margins: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def of(cls, part: ImagePart, window: Window, planes: tuple[int, ...], method: Method) -> "CroppedPart":
        cropped = cls(**vars(replace(part, reader=window)), result_planes=planes)
        if part.options.boundary == "circular":  # Beyond a border lies the opposite one.
            return replace(cropped, margins=window.whole.shape(part.piece))
        margins = cropped.layout(method).margins
        if part.piece.is_volume:
            sides = zip(margins, window.shape(part.piece), strict=True)
            margins = tuple(min(margin, max(side // SIDE_PER_MARGIN, THIN_MARGIN)) for margin, side in sides)
        return replace(cropped, margins=margins)

    @property
    def planes(self) -> tuple[int, ...]:
        return self.result_planes

    def read(self, box: Box | None) -> Blurred:
        """A block has its margins already, except where it lies at the border of the region."""
        window, seen = self.reader, []
        wanted, region, shape = (
            window.in_piece(self.piece, box),
            window.in_piece(self.piece),
            window.whole.shape(self.piece),
        )
        for dim, (own, outer, margin) in enumerate(zip(wanted, region, self.margins, strict=True)):
            start = max(own.start - margin * (own.start == outer.start), 0)
            stop = min(own.stop + margin * (own.stop == outer.stop), shape[dim])
            axis = grown(slice(start, stop), LEAST_SEEN[dim], shape[dim])
            # A network that downsamples gives what it gives in the whole image only on the same grid.
            seen.append(slice(axis.start - axis.start % (min(ALIGNMENT, margin) if dim and margin else 1), axis.stop))
        problem = self.problem(window.whole, as_box(seen))
        return _WithMargin(**vars(problem), inside=overlap(as_box(seen), wanted))
