"""Where a region lies in each piece of a file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from costa.images.cropping import Region
from costa.restoration.files.pieces import Box, Piece, as_box

if TYPE_CHECKING:
    from costa.restoration.files.planes import Plane
    from costa.restoration.files.readers import Reader

# Less than this of an image does not tell its noise and its offset, nor hold its PSF.
LEAST_SEEN = (16, 128, 128)


def grown(axis: slice | range, least: int, length: int) -> slice:
    """About its middle, as far as an image of this length allows."""
    side = min(max(least, axis.stop - axis.start), length)
    start = min(max((axis.start + axis.stop - side) // 2, 0), length - side)
    return slice(start, start + side)


@dataclass(frozen=True)
class Window:
    """A reader that sees only a region of each piece, grown to a least size."""

    whole: "Reader"
    region: Region
    is_held: bool = False
    least: tuple[int, int, int] = (1, 1, 1)

    def in_piece(self, piece: Piece, box: Box | None = None) -> Box:
        shape, (depth, rows, columns) = self.whole.shape(piece), self.region
        own = as_box(
            map(grown, (depth if depth and piece.is_volume else range(shape[0]), rows, columns), self.least, shape)
        )
        if box is None:
            return own
        return as_box(slice(a.start + b.start, a.start + b.stop) for a, b in zip(own, box, strict=True))

    def shape(self, piece: Piece) -> tuple[int, int, int]:
        depth, height, width = (axis.stop - axis.start for axis in self.in_piece(piece))
        return depth, height, width

    def read(self, piece: Piece, box: Box | None) -> list["Plane"]:
        return self.whole.read(piece, self.in_piece(piece, box))
