"""Restoring a blurred or small picture of any size, tile by tile."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import torch
from tqdm.auto import tqdm

from costa.operators.convolution.canvas import CroppedData
from costa.operators.convolution.circular import FourierData, first_row
from costa.restoration.measurement import Degradation, Measurement
from costa.restoration.outcome import Outcome, TileRecord
from costa.restoration.solve import Restoration
from costa.restoration.tiles import spans

# In pixels of the result: the side of a tile, and how far it reaches into its neighbour beyond the kernel's radius.
TILE, CONTEXT = 1024, 32


def _with_data_term(part: Measurement, degradation: Degradation, circular: bool) -> Measurement:
    y, scale = part.y, degradation.scale
    kernel = degradation.kernel[None, None].to(y)
    if not circular:
        return replace(part, physics=CroppedData.around(kernel, scale, y, part.level, part.measured))
    row = first_row(kernel, scale * y.shape[2], scale * y.shape[3])
    if part.measured is None and part.photons is None:
        return replace(part, physics=FourierData(row, scale, y))
    return replace(part, physics=CroppedData(row, scale, y, part.level, part.measured))


def restore_photograph(
    measurement: Measurement,
    solve: Callable[[Measurement], Restoration],
    device: torch.device,
    keep_p: bool = False,
    tile: int = TILE,
) -> Outcome:
    """For one image whose physics is a Degradation. It and the result stay on the CPU; only tiles go to `device`."""
    y, degradation = measurement.y, measurement.physics
    assert isinstance(degradation, Degradation)
    scale, circular, (height, width) = degradation.scale, degradation.circular, y.shape[2:]
    margin = -(-(max(degradation.kernel.shape) // 2 + CONTEXT) // scale)
    side = max(tile // scale, 6 * margin)
    if circular and max(height, width) <= side:
        whole_image = measurement.part(torch.arange(height), torch.arange(width), device)
        result = solve(_with_data_term(whole_image, degradation, circular=True))
        return Outcome(result.x.cpu(), result.p.cpu(), [TileRecord.of(result)])

    x = y.new_zeros(1, y.shape[1], scale * height, scale * width)
    p, records = torch.zeros_like(x) if keep_p else None, []
    tiles = list(product(*(spans(length, side, margin, scale, circular) for length in (height, width))))
    for rows, columns in tqdm(tiles, "tiles", leave=False, disable=None if len(tiles) > 1 else True):
        picked = torch.arange(rows.start, rows.stop) % height, torch.arange(columns.start, columns.stop) % width
        result = solve(_with_data_term(measurement.part(*picked, device), degradation, circular=False))
        records.append(TileRecord.of(result))
        # Only the pixels that have weight are pasted; they all lie inside the picture.
        (top, bottom), (left, right) = (span.weight.nonzero()[[0, -1], 0].tolist() for span in (rows, columns))
        weight = rows.weight[top : bottom + 1, None] * columns.weight[left : right + 1]
        for whole, part in ((x, result.x), (p, result.p)):
            if whole is not None:
                place = whole[..., scale * rows.start + top :, scale * columns.start + left :]
                place[..., : len(weight), : weight.shape[1]] += (
                    weight * part[..., top : bottom + 1, left : right + 1].cpu()
                )
    return Outcome(x, p, records)
