"""Areas that were never measured: zero-filled wedges, missing tiles and planes, bars and frames of any colour.

One rule finds them. They have one value, with no noise, and the picture begins at their edge with a jump. White paper
and a black sky may be as flat, but the blur leads the picture into them by degrees.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from costa.diagnosis.limits import grown
from costa.measurement.white_noise import finest_detail

# So many equal pixels in a row or a column are flat. It is also the side of JPEG's blocks.
RUN = 8
# The widest that a sensor's bad column or row is.
THIN = 3
# At how many values, lines and places on an edge it looks.
MOST_VALUES, MOST_LINES, MOST_PLACES = 2, 256, 2000
# A jump is this many steps between counts at least. In two pixels, it goes this share of the way that four go.
LEAST_JUMP, JUMP = 4, 0.75
# Along an axis on which the blur leaves this share of a point in two pixels, a scene may jump too.
# Only under the second does a blurred edge still look soft once its foot has been taken for ringing.
SHARP, SOFT = 0.8, 0.6
# Shares that allow for a ragged edge; and the lower quartile of a noisy picture's finest detail, in counts.
CONVEX, EXACT, NOISY = 0.997, 0.9, 0.25
# JPEG's ringing beside a bar, as a share of the picture's distance from its value.
RINGING = 0.1
# Compression smears colour, and keeps only this sum of the channels sharp.
LUMA = (0.299, 0.587, 0.114)


class Blank(NamedTuple):
    """Each is (D, H, W)."""

    area: Tensor  # which stays as it is
    unmeasured: Tensor  # with the pixels into which resampling or compression has smeared its edge


def _run_starts(equal: Tensor, dim: int) -> Tensor:
    """From where a pixel equals the next, to where it begins a run."""
    for shift in (1, 2, RUN - 5):
        length = max(equal.shape[dim] - shift, 0)
        equal = equal.narrow(dim, 0, length) & equal.narrow(dim, equal.shape[dim] - length, length)
    return equal


def _flat_values(y: Tensor) -> list[Tensor]:
    """The colours (C,) of which some lines of y (C, D, H, W), the outermost among them, hold the most runs."""
    starts = []
    for image in (y.flatten(1, 2), y[:, :: 1 + y.shape[1] // 8].mT.flatten(1, 2)):
        lines = image[:, torch.linspace(0, image.shape[1] - 1, min(MOST_LINES, image.shape[1])).long()]
        begins = _run_starts((lines.diff() == 0).all(0), 1)
        starts.append(lines[..., : begins.shape[1]][:, begins])
    colours = torch.cat(starts, 1)
    values, counts = colours.sum(0).unique(return_counts=True)
    commonest = values[counts.argsort(descending=True)[:MOST_VALUES]]
    return [colours[:, (colours.sum(0) == value).byte().argmax()] for value in commonest]


def _distance(y: Tensor, colour: Tensor, is_for_display: bool) -> Tensor:
    """Channel by channel, which saves memory."""
    distance = sum((channel - value).abs_() for channel, value in zip(y, colour, strict=True)) / len(y)
    assert isinstance(distance, Tensor)
    if not is_for_display or len(y) != len(LUMA):
        return distance
    luma = sum(share * (channel - value) for share, channel, value in zip(LUMA, y, colour, strict=True))
    return distance.div_(4).add_(abs(luma))


def _area(distance: Tensor, tolerance: float) -> Tensor:
    equal, area = distance == 0, torch.zeros_like(distance, dtype=torch.bool)
    for dim in (1, 2):
        length = equal.shape[dim] - 1
        starts = _run_starts(equal.narrow(dim, 0, length) & equal.narrow(dim, 1, length), dim)
        area.narrow(dim, 0, starts.shape[dim]).logical_or_(starts)
    near = distance <= tolerance
    for _ in range(2 * RUN):
        area = grown(area, 1) & near
    return area


def _edge_profiles(distance: Tensor, area: Tensor, axes: list[int]) -> Tensor:
    """(n, RUN + 1): from the last pixel of the area outwards, along these axes."""
    profiles = []
    for dim in axes:
        length = area.shape[dim]
        places = (area.narrow(dim, 0, length - 1) != area.narrow(dim, 1, length - 1)).nonzero()
        places = places[:: 1 + len(places) // MOST_PLACES].T
        leaves, along = area[*places][:, None], places[dim, :, None]
        steps = torch.arange(RUN + 1)
        indices = [each[:, None] for each in places]
        indices[dim] = torch.where(leaves, along + steps, along + 1 - steps).clamp(0, length - 1)
        outwards = distance[*indices]
        # A dead column has the picture on both sides, and is filled in.
        indices[dim] = torch.where(leaves, along - THIN, along + 1 + THIN).clamp(0, length - 1)
        profiles.append(outwards[area[*indices][:, 0]] if dim else outwards)
    return torch.cat(profiles)


def _is_a_frame(area: Tensor) -> bool:
    """Whether the rest is convex: the middle between two of its pixels lies in it."""
    step = 1 + max(area.shape) // MOST_LINES
    picture = ~area[:, ::step, ::step]
    places = picture.nonzero()
    others = places[torch.randperm(len(places), generator=torch.Generator().manual_seed(0))]
    return bool(picture[*((places + others) // 2).T].float().mean() > CONVEX)


def _is_noisy(y: Tensor, area: Tensor, quantum: float) -> bool:
    detail = finest_detail(y[:1])[0][~area[:, 1:-1, 1:-1]].abs()
    return bool(detail[:: 1 + len(detail) // 50_000].nanquantile(0.25) > NOISY * quantum)


def _blank(
    y: Tensor, colour: Tensor, axes: list[int], ringing: float, quantum: float, is_for_display: bool
) -> Blank | None:
    distance = _distance(y, colour, is_for_display)
    sample = distance.flatten()[:: 1 + distance.numel() // 50_000]
    area = _area(distance, ringing * sample[sample > 0].median().nan_to_num().item())
    profiles = _edge_profiles(distance, area, axes)
    rises = profiles - profiles[:, :1]
    first = rises[:, 1:3].amax(1)
    goes_on = (profiles[:, 2:] > 0).all(1) & (rises[:, 3:].mean(1) > first / 3)
    jumps = (first >= LEAST_JUMP * quantum) & (first > JUMP * rises[:, 4]) & goes_on
    if area.sum() < 2 * RUN**2 or len(jumps) < 2 * RUN or jumps.float().mean() <= 0.5:
        return None
    # A drawing's panels are flat and can be abrupt. But it has no noise, and they lie all over it.
    is_exact = (distance[area] == 0).float().mean() > EXACT
    if is_for_display and not (_is_a_frame(area) or (is_exact and _is_noisy(y, area, quantum))):
        return None
    if (rises[:, 1] < JUMP * rises[:, 2]).float().mean() < 0.5 and not is_for_display:
        return Blank(area, area)
    is_nearer = distance < first.median() / 3
    return Blank(area | (grown(area, 1) & is_nearer), grown(area, 2))


def _sharpness(spread: Tensor) -> float:
    return (spread.sort().values[-2:].sum() / spread.sum()).item()


def find_blank(y: Tensor, kernel: Tensor, top: float, quantum: float, is_for_display: bool) -> list[Blank]:
    """In y (C, D, H, W), which may have NaN. `top` is its largest value, and `quantum` the step between its counts."""
    planar = kernel.reshape(-1, *kernel.shape[-2:]).sum(0)
    sharpness = {1: _sharpness(planar.sum(1)), 2: _sharpness(planar.sum(0))}
    axes = [0, 1, 2] if y.shape[1] > 1 else [dim for dim, share in sharpness.items() if share < SHARP]
    ringing = RINGING if is_for_display and max(sharpness.values()) < SOFT else 0.0
    if not axes:  # then such an area does no harm
        return []
    corners, found = y[:, :, [0, 0, -1, -1], [0, -1, 0, -1]].flatten(1), []
    for colour in _flat_values(y):
        # A light that was clipped has a flat top too, and steep sides.
        may_be_a_light = colour.max() >= top and not (colour == corners.T).all(1).any()
        if not may_be_a_light and (blank := _blank(y, colour, axes, ringing, quantum, is_for_display)):
            found.append(blank)
    return found
