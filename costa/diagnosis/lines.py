"""Cosmic-ray tracks and bad columns: lines that are thinner than anything that came through the blur.

For light that is never negative, y = k ∗ x obeys y₋y₊ ≥ q·y² at three pixels in a row, where q is the least such ratio
in k itself (Cauchy–Schwarz). A line that was written on the sensor breaks this at its edges.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from costa.diagnosis.limits import grown

BAND, SIDE = 256, 3
# q of a star of σ = 0.6 pixels, since the kernel may be a guess; and the q under which the test has no room.
SHARPEST_STAR, SHARPEST_KERNEL = 0.06, 0.01
DEVIATIONS, COLUMN_DEVIATIONS = 8, 3
# More than this share of the pixels are the picture's own.
MOST = 0.05
# A bad column runs a quarter of the way across, but within these lengths.
SHORTEST_COLUMN, LONG_COLUMN = 24, 128


def _least_ratio(kernel: Tensor, scale: int) -> float:
    """The ratio under which a row's three pixels cannot have come through this kernel. 0 if there is none."""
    wide = pad(kernel, (scale, scale))
    q = (wide[:, : -2 * scale] * wide[:, 2 * scale :] / kernel**2)[kernel > 0.2 * kernel.max()].min().item()
    return min(q / 4, SHARPEST_STAR) if q > SHARPEST_KERNEL else 0.0


def _thin(windows: Tensor, ratio: float, noise: Tensor | float, deviations: float) -> Tensor:
    """For (..., 2·SIDE + 1) pixels in a row: whether the middle one is at the abrupt edge of a thin bright line."""
    before, after = windows[..., :SIDE].amin(-1), windows[..., SIDE + 1 :].amin(-1)
    height, slack = windows[..., SIDE] - before.maximum(after), deviations / 5 * noise
    abrupt = (windows[..., SIDE - 1] - before + slack) * (windows[..., SIDE + 1] - after + slack) < ratio * height**2
    return abrupt & (height > deviations * noise) & (height > 0.45 * (windows.amax(-1) - before.minimum(after)))


def _edges(plane: Tensor, ratios: tuple[float, float], least: float) -> Tensor:
    wide, edges = pad(plane[None], (5,) * 4, mode="replicate")[0], torch.zeros_like(plane, dtype=torch.bool)
    rough = pad((wide.diff(dim=0).diff(dim=1)).abs()[None], (0, 1, 0, 1), mode="replicate")[0] / 2
    patches, roughness = (each.unfold(0, 11, 1).unfold(1, 11, 1) for each in (wide, rough))
    for dim, ratio in enumerate(ratios):
        bend = wide.diff(2, dim).narrow(dim, 4, plane.shape[dim]).narrow(1 - dim, 5, plane.shape[1 - dim])
        rows, columns = (bend < -DEVIATIONS * least / 2).nonzero().T  # a cheap first test
        windows = (patches[:, :, 5] if dim else patches[:, :, :, 5])[rows, columns, 5 - SIDE : 6 + SIDE]
        thin = _thin(windows, ratio, least, DEVIATIONS)
        rows, columns = rows[thin], columns[thin]
        # Photon noise grows with the light. A low quantile, since the line may cover half of the patch.
        noise = 2.2 * roughness[rows, columns].flatten(1).kthvalue(42).values
        edges[rows, columns] |= _thin(windows[thin], ratio, noise.clamp(min=least), DEVIATIONS) & (noise > 0)
    return edges


def _detail(plane: Tensor) -> float:
    """The deviation of the picture's own fine structure, as that of noise would be found."""
    patches = plane.unfold(0, 7, step := 1 + math.isqrt(plane.numel()) // 100).unfold(1, 7, step)
    return (patches[..., 3, 3] - patches.mean((2, 3))).abs().median().item() / 0.674


def _long(edges: Tensor) -> Tensor:
    """Those in runs of four pixels or more. The sharpest star spans three."""
    rows, columns = edges.nonzero().T
    around = pad(edges, (3,) * 4).unfold(0, 7, 1).unfold(1, 7, 1)[rows, columns]
    reached = torch.zeros_like(around)
    reached[:, 3, 3] = True
    for _ in range(3 * bool(len(rows))):
        reached = grown(reached, 1) & around
    long = torch.zeros_like(edges)
    long[rows, columns] = reached.sum((1, 2)) > reached[:, 1:-1, 1:-1].sum((1, 2))
    return grown(long[None], 2)[0] & edges


def _to_an_edge(marks: Tensor) -> Tensor:
    """For (h, w) marks, the runs from the top or the bottom of a column in which most pixels are marked."""
    runs, places = torch.zeros_like(marks), torch.arange(len(marks))[:, None]
    shortest = min(max(len(marks) // 4, SHORTEST_COLUMN), LONG_COLUMN)
    columns = (marks.sum(0) >= shortest).nonzero()[:, 0]
    for flips in ((), (0,)):
        score, end = (2 * marks[:, columns].flip(flips).int() - 1).cumsum(0).max(0)
        runs[:, columns] |= ((places <= end) & (score >= shortest)).flip(flips)
    return runs


def _columns(plane: Tensor, usable: Tensor, ratio: float, noise: float) -> Tensor:
    """Dead or hot, up to three wide, and running to an edge of the sensor."""
    # A fault goes on down its column, so a mean of nine rows has a third of the noise.
    mean = avg_pool2d(plane[None], (9, 1), 1, (4, 0), count_include_pad=False)
    marks = torch.zeros(2, *plane.shape, dtype=torch.bool)
    for top in range(0, len(plane), BAND):
        wide = pad(mean[:, top : top + BAND], (SIDE, SIDE), mode="reflect")[0]
        bend = wide.diff(2)[:, SIDE - 1 : 1 - SIDE]
        rows, columns = (bend.abs() > COLUMN_DEVIATIONS * noise / 3).nonzero().T
        windows = wide.unfold(1, 2 * SIDE + 1, 1)[rows, columns]
        for sign, side in zip((1, -1), marks, strict=True):
            side[top + rows, columns] = _thin(sign * windows, ratio, noise / 3, COLUMN_DEVIATIONS)
    # A dead one has no noise, even where the sky is as dark as it is.
    moves = pad((plane.diff(dim=0) != 0)[None].float(), (0, 0, 0, 1), mode="replicate")
    moves = avg_pool2d(moves, (9, 1), 1, (4, 0), count_include_pad=False)
    lively = max_pool2d(pad(moves, (SIDE, SIDE), value=1), (1, SIDE), 1)[0] > 0.7
    stuck = (moves[0] == 0) & lively[:, : -SIDE - 1] & lively[:, SIDE + 1 :]
    bad = _to_an_edge((marks[0] | stuck) & usable) | _to_an_edge((marks[1] | stuck) & usable)
    bad[:, 1:-1] |= bad[:, :-2] & bad[:, 2:]  # only its edges give a broad one away
    return bad


def find_columns(plane: Tensor, usable: Tensor, kernel: Tensor, scale: int, noise: float) -> Tensor | None:
    """Like the plane: True in its bad columns and rows."""
    found = torch.zeros_like(usable)
    for turn in (torch.t, torch.Tensor.detach):
        if ratio := _least_ratio(turn(kernel).sum(0, keepdim=True), scale):
            turn(found).logical_or_(_columns(turn(plane), turn(usable), ratio, noise))
    return found if found.sum() < MOST * plane.numel() else None


def find_tracks(plane: Tensor, usable: Tensor, kernel: Tensor, scale: int, noise: float) -> Tensor | None:
    """Like the plane: True in the tracks, and in the pixels beside them into which their charge spreads."""
    if not any(ratios := (_least_ratio(kernel.T, scale), _least_ratio(kernel, scale))):
        return None
    # A picture that is sharper than its kernel has thin lines too, but they do not stand out of its other detail.
    edges, least = torch.zeros_like(usable), max(noise, _detail(plane))
    for top in range(0, len(plane), BAND):
        start = max(top - 6, 0)
        edges[top : top + BAND] = _edges(plane[start : top + BAND + 6], ratios, least)[top - start :][:BAND]
    if not 0 < edges.sum() < MOST * plane.numel():
        return None
    # Grown by one pixel, with the gaps along a track closed.
    return ~grown(~grown(_long(edges & usable)[None], 3), 2)[0]
