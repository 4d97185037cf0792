"""The parts of a picture that tell most about its blur."""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from costa.windows import spread_windows

LUMA = (0.299, 0.587, 0.114)
# A picture with more pixels than GRID² windows is cut down to one window from each part of a grid.
GRID, WINDOW = 3, 768
# Regions start at multiples of this.
CELL = 8
# Compression scatters clipped pixels a little under the ceiling.
CLIPPED = 0.98
# More than this share of clipped pixels may be paper rather than lights.
PAGE = 0.1
# How far the harm of a pixel that cannot be used reaches.
HALO = 2
# At night, half of the pixels are under this share of the ceiling, and at least that share of them is clipped.
DARK, LIT = 0.2, 5e-4


def _structure(grey: Tensor, seen: Tensor) -> Tensor:
    """(N, 3, h/CELL, w/CELL): the structure tensor of each cell, taken at half size to discount noise."""
    small = avg_pool2d(grey, 2)
    down, right = (slope * (avg_pool2d(seen, 2) == 1) for slope in torch.gradient(small, dim=(2, 3)))
    return avg_pool2d(torch.cat([down * down, right * right, down * right], dim=1), CELL // 2)


def _eigenvalues(structure: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of the slopes in their weakest and in their strongest direction."""
    down, right, mixed = structure.unbind(1)
    middle, spread = (down + right) / 2, torch.hypot((down - right) / 2, mixed)
    return middle - spread, middle + spread


@dataclass(frozen=True)
class Regions:
    grey: Tensor  # (N, 1, h, w)
    seen: Tensor  # the same shape: 1 where the pixel obeys the model of blur, and 0 elsewhere

    def shrunk(self, scale: float) -> "Regions":
        if scale == 1:
            return self
        grey, seen = (
            interpolate(x, scale_factor=scale, mode="bicubic", antialias=True) for x in (self.grey, self.seen)
        )
        return Regions(grey, (seen > 0.7).to(grey))

    def slopes(self) -> tuple[float, float]:
        """The RMS slope at half size, in the weakest and in the strongest direction."""
        energies = _eigenvalues(_structure(self.grey, self.seen).mean((0, 2, 3))[None])
        weakest, strongest = (energy.clamp(min=0).sqrt().item() for energy in energies)
        return weakest, strongest

    def most_telling(self, side: int, pixels: int) -> "Regions":
        """Squares with strong edges in all directions, about `pixels` in all."""
        if self.grey.numel() <= 1.3 * pixels:
            return self
        height = min(side, self.grey.shape[2]) // CELL
        width = min(side**2 // (CELL * height), self.grey.shape[3]) // CELL
        structure, places = _structure(self.grey, self.seen), []
        for _ in range(max(1, round(pixels / (height * width * CELL**2)))):
            merit = _eigenvalues(avg_pool2d(avg_pool2d(structure, (height, 1), 1), (1, width), 1))[0]
            index, top, left = (int(at) for at in torch.unravel_index(merit.argmax(), merit.shape))
            structure[index, :, top : top + height, left : left + width] = 0
            rows, columns = slice(CELL * top, CELL * (top + height)), slice(CELL * left, CELL * (left + width))
            places.append((index, slice(None), rows, columns))
        return Regions(*(torch.stack([x[place] for place in places]) for x in (self.grey, self.seen)))

    def tiles(self, side: int, most: int) -> list["Regions"]:
        """Up to about `most` squares, spread evenly."""
        count, _, height, width = self.grey.shape
        side = min(side, height, width)
        pitch = max(0.7 * side, math.sqrt(self.grey.numel() / most))
        counts = [min(max(round(length / pitch), 1), most) for length in (height, width)]
        places = product(range(count), spread_windows((height, width), side, counts, to_edges=True))
        return [Regions(*(x[index, None, :, *window] for x in (self.grey, self.seen))) for index, window in places]


def _parts(length: int, count: int) -> list[tuple[int, int]]:
    return list(pairwise(length * part // count for part in range(count + 1)))


def _windows(y: Tensor) -> list[tuple[slice, slice]]:
    """Where to look, judged on a sparse sample so that the cost does not grow with the picture."""
    height, width = y.shape[2:]
    if height * width <= (GRID * WINDOW) ** 2:
        return [(slice(None), slice(None))]
    tall, wide = min(WINDOW, height), min(WINDOW, width)
    rows = min(GRID, height // tall)
    columns = min(GRID**2 // rows, width // wide)
    step = max(1, min(round(math.sqrt(height * width) / 512), min(tall, wide) // 8))
    sample = y[0, :, ::step, ::step].float().nan_to_num(0, 0, 0).mean(0)
    busy = torch.hypot(*torch.gradient(sample))[None]
    busy = avg_pool2d(avg_pool2d(busy, (tall // step, 1), 1), (1, wide // step), 1)[0]
    windows = []
    for (top, bottom), (left, right) in product(_parts(height, rows), _parts(width, columns)):
        part = busy[top // step : (bottom - tall) // step + 1, left // step : (right - wide) // step + 1]
        down, across = divmod(int(part.argmax()), part.shape[1])
        row, column = step * (top // step + down), step * (left // step + across)
        windows.append((slice(row, row + tall), slice(column, column + wide)))
    return windows


def _away_from(bad: Tensor) -> Tensor:
    reach = 2 * HALO + 1
    return 1 - max_pool2d(max_pool2d(bad.float(), (reach, 1), 1, (HALO, 0)), (1, reach), 1, (0, HALO))


def _filled(grey: Tensor, good: Tensor) -> Tensor:
    """The other pixels take after their surroundings, so that they add no edges."""
    if good.all() or max(grey.shape[2:]) == 1:
        return grey
    total, share = (avg_pool2d(x, 3, 2, 1) for x in (grey * good, good.to(grey)))
    coarse = _filled(total / share.clamp(min=1e-6), share > 0)
    fine = interpolate(coarse, [2 * length - 1 for length in coarse.shape[2:]], mode="bilinear", align_corners=True)
    return grey.where(good, pad(fine, (0, 1, 0, 1), mode="replicate")[..., : grey.shape[2], : grey.shape[3]])


def has_lights_in_the_dark(y: Tensor, ceiling: float | None) -> bool:
    """Such lights leave streaks with sharp edges, which look like detail that no blur has touched."""
    step = 1 + max(y.shape[2:]) // 1024
    brightest = y[..., ::step, ::step].amax(1).float() / (ceiling or math.inf)
    return bool(brightest.nanmedian() < DARK and (brightest >= CLIPPED).float().mean() > LIT)


def read_regions(y: Tensor, measured: Tensor | None, ceiling: float | None, device: torch.device) -> Regions:
    """The luminance of `y` (1, C, h, w), which JPEG keeps best, without its clipped and missing pixels."""
    windows = _windows(y)
    pixels = torch.cat([y[:, :, *window] for window in windows]).to(device, torch.float32)
    known = pixels.isfinite()
    if measured is not None:
        known &= torch.cat([measured.expand_as(y)[:, :, *window] for window in windows]).to(device)
    known = known.all(1, keepdim=True)
    pixels = pixels.where(known, 0)
    if y.shape[1] == len(LUMA):
        grey = (pixels * pixels.new_tensor(LUMA).view(-1, 1, 1)).sum(1, keepdim=True)
    else:
        grey = pixels.mean(1, keepdim=True)
    seen = torch.ones_like(grey)
    if not known.all():  # the neighbours stand in for a lone missing pixel
        near, share = (avg_pool2d(x, 3, 1, 1) for x in (grey, known.float()))
        grey = _filled(grey.where(known, near / share.clamp(min=1e-6)), share > 0)
        seen = _away_from(share == 0)
    regions = Regions(grey, seen)
    if ceiling is None:
        return regions
    clipped = pixels.amax(1, keepdim=True) >= CLIPPED * ceiling
    if not clipped.any():
        return regions
    unclipped = Regions(_filled(grey, ~clipped), seen * _away_from(clipped))
    # On a white page or in a drawing, most edges touch the ceiling, and those edges are all there is.
    page = clipped.float().mean() > PAGE and unclipped.slopes()[0] < 0.7 * regions.slopes()[0]
    return regions if page else unclipped
