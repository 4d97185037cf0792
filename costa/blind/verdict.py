"""Whether to act on a kernel. The thresholds come from BSD32, CID22 and GB82, sharp and under generated blur."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from costa.blind import taps
from costa.blind.finding import Finding
from costa.blind.ink import kernel_of_print
from costa.blind.regions import Regions
from costa.blind.scene import Scene, power
from costa.blind.search import LAST_PRICE, PIXELS, PRICE_PER_NOISE_POWER, SIDE
from costa.blind.softness import without_softness
from costa.blind.spectrum import Spectrum

# Sharp photographs have a little blur of their own. A kernel spreads over 1/Σk² taps: under the first figure
# it is taken for that softness, and under the second too unless it gains this many nats a frequency.
SOFTNESS, DOUBTFUL, CLEAR_GAIN = 7.5, 13, 0.1
# A kernel that gains less than this explains nothing that the picture's own texture does not.
LEAST_GAIN = 0.015
# A drawing's own shapes can pass for a kernel in the spectrum, but undoing them makes its edges this much costlier.
MOST_COST = 1.3
# Thin lines and ripples leave a haze in the kernel, which makes them a little costlier.
DOUBTFUL_COST = 1.08
# Slopes with no edges among them, as in mist, have the kurtosis of Gaussian noise: 2 for their magnitude.
LEAST_KURTOSIS = 2.25
TILE, TILES = 80, 49
# The share of a sharp scene's power that a tile may hold where the kernel lets none through.
LEAK = 0.08
# A tile may have this many times the fine detail that its coarse detail suggests.
SPREAD = 4
# An edge is wide if shrinking four times makes it this much steeper: 1 for a step, and 4 for a ramp.
PATCH, WIDE_EDGE, WIDE_SHARE = 24, 1.7, 0.1
# The relative error of a kernel that leaves nothing unexplained, and its growth for each nat that is.
LEAST_ERROR, ERROR_PER_NAT = 0.17, 2
# No kernel is used beyond the second error, nor beyond the first unless it makes the picture's edges cheaper.
DOUBTFUL_ERROR, MOST_ERROR = 0.38, 0.7
# A good estimate has about this error, and one from print is taken to have it.
USUAL_ERROR = 0.25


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


def _steepest(regions: Regions, side: int) -> Tensor:
    return max_pool2d(torch.hypot(*torch.gradient(regions.grey, dim=(2, 3))) * regions.seen, side, side // 2)


def edge_widths(regions: Regions) -> Tensor:
    """For each patch that has a strong edge, how much steeper its steepest one is at a quarter of the size."""
    fine, coarse = _steepest(regions, PATCH), _steepest(regions.shrunk(0.25), PATCH // 4)
    return (coarse / fine)[(coarse > 0.25 * coarse.max()) & (fine > 0)]


def kurtosis(regions: Regions) -> float:
    """Of the slopes' magnitude, at the scale where it is highest."""
    values = []
    for small in map(regions.most_telling(SIDE, PIXELS).shrunk, (0.5, 0.25)):
        energy = torch.hypot(*torch.gradient(small.grey, dim=(2, 3)))[small.seen > 0].square()
        values.append((energy.square().mean() / energy.mean().square()).nan_to_num(0).item())
    return max(values)


def _as_photograph(regions: Regions, kernel: Tensor, spectrum: Spectrum) -> Finding:
    fit, identity, spread = spectrum.fit(kernel), kernel.new_ones(1, 1), taps.spread(kernel)
    gain = spectrum.fit(identity).misfit - fit.misfit
    price = max(LAST_PRICE, 2 * PRICE_PER_NOISE_POWER * fit.noise_power.item())
    cost, plain_cost = (spectrum.scene.cartoon_cost(k, price) for k in (kernel, identity))
    if spread < SOFTNESS or (spread < DOUBTFUL and gain < CLEAR_GAIN) or cost > MOST_COST * plain_cost:
        partly_blurred = (edge_widths(regions) > WIDE_EDGE).float().mean() > WIDE_SHARE
        return Finding.leave("uneven" if partly_blurred else "sharp")
    if leaks(regions, kernel).max() > LEAK:
        return Finding.leave("uneven")
    error = LEAST_ERROR + ERROR_PER_NAT * spectrum.unexplained(kernel, fit)
    unproven = error > (DOUBTFUL_ERROR if cost > plain_cost else MOST_ERROR)
    if gain < LEAST_GAIN or unproven or kurtosis(regions) < LEAST_KURTOSIS:
        return Finding.leave("featureless")
    return Finding(without_softness(kernel).cpu(), "blurred", error, confirmed=bool(cost < DOUBTFUL_COST * plain_cost))


def verdict_on(regions: Regions, kernel: Tensor, spectrum: Spectrum, largest: int) -> Finding:
    """A blur that does not convince as a photograph's gets a second hearing as that of print."""
    finding = _as_photograph(regions, kernel, spectrum)
    if taps.spread(kernel) < SOFTNESS or (finding.act and finding.confirmed and finding.error < 1.2 * USUAL_ERROR):
        return finding
    printed = kernel_of_print(spectrum.scene, kernel, largest)
    if printed is None or taps.spread(printed) < SOFTNESS or leaks(regions, printed).max() > LEAK:
        return finding
    return Finding(printed.cpu(), "blurred", USUAL_ERROR)
