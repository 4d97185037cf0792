"""Whether to act on a kernel. The thresholds come from BSD32, CID22 and GB82, sharp and under generated blur."""

import torch
from torch import Tensor

from costa.blind import taps
from costa.blind.finding import Finding
from costa.blind.regions import Regions
from costa.blind.scene import Scene, power
from costa.blind.search import LAST_PRICE
from costa.blind.spectrum import Spectrum

# Sharp photographs have a little blur of their own. A kernel spreads over 1/Σk² taps: under the first figure
# it is taken for that softness, and under the second too unless it gains this many nats a frequency.
SOFTNESS, DOUBTFUL, CLEAR_GAIN = 6.5, 13, 0.1
# A kernel that gains less than this explains nothing that the picture's own texture does not.
LEAST_GAIN = 0.015
# A drawing's own shapes can pass for a kernel in the spectrum, but undoing them makes its edges this much costlier.
MOST_COST = 1.4
TILE, TILES = 80, 49
# The share of a sharp scene's power that a tile may hold where the kernel lets none through.
LEAK = 0.08
# A tile may have this many times the fine detail that its coarse detail suggests.
SPREAD = 4
# An edge is wide if shrinking four times makes it this much steeper: 1 for a step, and 4 for a ramp.
WIDE_EDGE, WIDE_SHARE = 1.7, 0.12
# The relative error of a kernel that leaves nothing unexplained, and its growth for each nat that is.
LEAST_ERROR, ERROR_PER_NAT, MOST_ERROR = 0.17, 2, 0.8


def leaks(regions: Regions, kernel: Tensor) -> Tensor:
    """For each tile, the detail that this blur would have removed: about 0 if it holds there, and 1 if it is sharp."""
    rows = []
    for tile in regions.tiles(max(TILE, 2 * len(kernel)), TILES):
        scene = Scene(tile, len(kernel))
        passed, found = power(scene.transfer(kernel)), power(scene.whitened(scene.spectrum))[0, 0]
        band = (scene.laplacian > 0.01) & (scene.laplacian < 3)
        stopped = band & (passed <= passed[band].quantile(0.4))
        kept = band & (passed >= passed[band].quantile(0.95))
        sharp = found[kept].sum() / passed[kept].sum()
        rows.append(torch.stack([found[stopped].mean() - SPREAD * sharp * passed[stopped].mean(), sharp]))
    excess, sharp = torch.stack(rows).T
    noise = excess.quantile(0.25).clamp(min=0)
    return (excess - 2 * noise) / (sharp + 0.2 * sharp.mean() + 1e-12)


def _steepest(tile: Regions) -> Tensor:
    return (torch.hypot(*torch.gradient(tile.grey, dim=(2, 3))) * tile.seen).max()


def edge_widths(regions: Regions) -> Tensor:
    """For each tile that has a strong edge, how much steeper its steepest one is at a quarter of the size."""
    fine, coarse = torch.tensor(
        [[_steepest(tile), _steepest(tile.shrunk(0.25))] for tile in regions.tiles(3 * TILE // 4, TILES)]
    ).T
    return (coarse / fine)[coarse > 0.25 * coarse.max()]


def judge(regions: Regions, kernel: Tensor, spectrum: Spectrum) -> Finding:
    fit, identity, spread = spectrum.fit(kernel), kernel.new_ones(1, 1), taps.spread(kernel)
    gain = spectrum.fit(identity).misfit - fit.misfit
    cost, plain_cost = (spectrum.scene.cartoon_cost(k, LAST_PRICE) for k in (kernel, identity))
    if spread < SOFTNESS or (spread < DOUBTFUL and gain < CLEAR_GAIN) or cost > MOST_COST * plain_cost:
        partly_blurred = (edge_widths(regions) > WIDE_EDGE).float().mean() > WIDE_SHARE
        return Finding.leave("uneven" if partly_blurred else "sharp")
    if leaks(regions, kernel).max() > LEAK:
        return Finding.leave("uneven")
    error = LEAST_ERROR + ERROR_PER_NAT * spectrum.unexplained(kernel, fit)
    if gain < LEAST_GAIN or error > MOST_ERROR:
        return Finding.leave("featureless")
    return Finding(kernel.cpu(), "blurred", error)
