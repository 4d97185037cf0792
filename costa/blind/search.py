"""The search for the kernel: coarse to fine on edges, then a finish that also heeds the spectrum."""

import math

import torch
from torch import Tensor
from torch.fft import rfft2

from costa.blind import taps
from costa.blind.regions import Regions
from costa.blind.scene import Scene, gradients, power
from costa.blind.spectrum import Spectrum
from costa.operators.kernels.generated import disc

# All of these were tuned on BSD32 with generated kernels.
STEP = math.sqrt(2)
# The size of a kernel at the level where its search starts, and the levels between two starts.
SEED_SIZE, SEED_EVERY = 5, 2
# Pixels that each level works on, and the least side of its regions.
PIXELS, SIDE = 150_000, 224
# The price of an edge falls from a search's first round to its last. Noise sets a lower bound on it.
FIRST_PRICE, LAST_PRICE, PRICE_PER_NOISE_POWER = 1.5e-2, 1e-3, 5
COARSE_ROUNDS, FINE_ROUNDS, FINISHING_ROUNDS = 8, 4, 10
# Shares of the edges' energy: of a typical edge's, under which one is ignored; and of the sum, for the penalties.
WEAKEST_EDGE, RIDGE, SPARSITY = 0.015, 0.05, 0.1
SPECTRUM_WEIGHT, FINISHING_SPARSITY, SMOOTHNESS = 0.4, 3, 5
# The finish lets a tail grow back from this share of the peak.
FAINTEST = 0.01
# Kernels this alike count as one. A rival carries this share of its deficit to the next level.
SAME, MEMORY = 0.97, 0.6
# On texture, the true kernel's cartoon can cost this much more than a smaller one's, in logarithms.
FREE_COST = 0.15
# A disc replaces the free taps if it is this like them, or fits better by this margin.
LIKE_DISC, DISC_MARGIN = 0.988, 0.02
# A smaller disc has no ring to be known by.
LEAST_RADIUS = 1.8


def _with_room(kernel: Tensor, largest: int) -> Tensor:
    size = taps.extent(kernel)
    return taps.normalized(taps.resized(kernel, min(size + 2 * max(3, size // 4), largest)))


def _off_path(kernel: Tensor, faint: float) -> Tensor:
    """Near 1 away from the kernel's path and near 0 on it: an L1 weight that clears haze and spares the path."""
    soft = taps.smoothed(kernel)
    return 1 / (1 + soft / (faint * soft.max()))


def _follow_edges(scene: Scene, kernel: Tensor, prices: list[float], largest: int) -> Tensor:
    """Alternate between the picture's strong edges and the kernel that best blurs them into y."""
    slopes = gradients(scene.y)
    slopes_seen = torch.stack([scene.seen * scene.seen.roll(-1, dim) for dim in (2, 3)])
    for price in prices:
        kernel = _with_room(kernel, largest)
        edges = scene.cartoon(kernel, price)[1] * scene.unspoilt
        strength = edges.square().sum(0)
        edges *= strength * strength.sum() > WEAKEST_EDGE * strength.square().sum()
        energy, spectrum = edges.square().sum(), rfft2(edges)
        completed = torch.lerp(scene.image(spectrum * scene.transfer(kernel)), slopes, slopes_seen)
        kernel = scene.solve_kernel(
            power(spectrum).sum((0, 1, 2)) + RIDGE * energy,
            (spectrum.conj() * rfft2(completed)).sum((0, 1, 2)),
            SPARSITY * energy * taps.smoothed(kernel).max() * _off_path(kernel, 0.1),
            kernel,
        )
        kernel = taps.roughly_centred(taps.pruned(kernel, 0.05, 0.02))
    return kernel


def _finish(spectrum: Spectrum, kernel: Tensor, price: float, largest: int) -> Tensor:
    """Take the scene as its cartoon plus Gaussian texture, which weighs each frequency by what can be told from it."""
    scene, fit = spectrum.scene, spectrum.fit(kernel)
    for _ in range(FINISHING_ROUNDS):
        kernel = _with_room(taps.centred(kernel), largest)
        cartoon, before = scene.cartoon(kernel, price)[0], scene.transfer(kernel)
        sharp, residual = scene.whitened(cartoon), scene.whitened(scene.spectrum - before * cartoon)
        energy, agreement = power(sharp).sum((0, 1)), (residual * sharp.conj()).sum((0, 1))
        for _ in range(2):
            fit, blur = spectrum.fit(kernel, fit), scene.transfer(kernel)
            weight = 1 / (0.3 * fit.texture * power(blur) + fit.noise_power * (scene.laplacian + 0.05))
            curvature, slope = spectrum.pull(blur, fit)
            curvature = SPECTRUM_WEIGHT * curvature + weight * energy
            slope = SPECTRUM_WEIGHT * slope + weight * (agreement - (blur - before) * energy)
            stiffness = SMOOTHNESS * taps.spread(kernel) ** 2 / scene.area * scene.laplacian
            penalty = (
                FINISHING_SPARSITY * (curvature.mean() / min(scene.area, 256**2)).sqrt() * _off_path(kernel, FAINTEST)
            )
            kernel = taps.normalized(
                scene.solve_kernel(curvature + stiffness, curvature * blur + slope, penalty, kernel)
            )
        kernel = taps.pruned(kernel, FAINTEST, 0.01)
    return taps.centred(kernel)


def _best_disc(spectrum: Spectrum, largest: int) -> Tensor:
    """Defocus leaves rings in the spectrum, which give its radius more exactly than edges do."""

    def kernel(radius: float) -> Tensor:
        return disc(radius, 2 * math.ceil(radius - 0.5) + 1).to(spectrum.power)

    def best(radii: list[float]) -> float:
        fit, misfits = None, []
        for radius in radii:
            fit = spectrum.fit(kernel(radius), fit)
            misfits.append(fit.misfit)
        return radii[misfits.index(min(misfits))]

    rough = best(
        [LEAST_RADIUS * 1.07**index for index in range(int(math.log(largest / 2 / LEAST_RADIUS, 1.07)) + 1)] or [1]
    )
    return kernel(best([min(rough * 1.01**index, largest / 2) for index in range(-4, 5)]))


def _survivors(
    scene: Scene, kernels: list[Tensor], handicaps: list[float], price: float
) -> tuple[list[Tensor], list[float]]:
    """The likeliest kernel and the likeliest unlike it, each with how far it has fallen behind over the levels."""
    if len(kernels) == 1:
        return kernels, handicaps
    spectrum, costs = Spectrum(scene), [math.log(scene.cartoon_cost(kernel, price) + 1e-12) for kernel in kernels]
    # The spectrum alone would take a regular pattern for a kernel, but undoing that one costs many edges.
    scores = [
        spectrum.fit(kernel).misfit + max(0, cost - min(costs) - FREE_COST) + handicap
        for kernel, cost, handicap in zip(kernels, costs, handicaps, strict=True)
    ]
    best, *others = sorted(range(len(kernels)), key=scores.__getitem__)
    kept = [best, *[index for index in others if taps.likeness(kernels[index], kernels[best]) < SAME][:1]]
    return [kernels[index] for index in kept], [MEMORY * (scores[index] - scores[best]) for index in kept]


def search(regions: Regions, noise: float, largest: int) -> tuple[Tensor, Spectrum]:
    """The likeliest kernel of a size up to `largest`, and the spectrum that it was judged on.

    A search that starts too coarse can take the scene's own shapes for blur, and one that starts too fine
    misses a long shake. So new ones start on the way down, and the spectrum decides between them.
    """
    coarsest = max(0, round(math.log(largest / SEED_SIZE, STEP)))
    pyramid = [regions, regions.shrunk(1 / STEP)]
    while len(pyramid) <= coarsest:
        pyramid.append(pyramid[-2].shrunk(0.5))
    kernels: list[Tensor] = []
    handicaps: list[float] = []
    for level in range(coarsest, -1, -1):
        scale = STEP**-level
        limit, floor = max(int(largest * scale) | 1, 3), PRICE_PER_NOISE_POWER * (noise * scale) ** 2
        kernels = [taps.enlarged(kernel, STEP) for kernel in kernels]
        if level == coarsest or (level > 0 and level % SEED_EVERY == 0):
            kernels.append(regions.grey.new_ones(1, 1))
            handicaps.append(0)
        size = max(len(_with_room(kernel, limit)) for kernel in kernels)
        scene = Scene(pyramid[level].most_telling(max(SIDE, 4 * size), PIXELS), size)
        rounds = FINE_ROUNDS if level < 2 else COARSE_ROUNDS
        ahead = [min(1, (level + 1 - index / rounds) / 6) for index in range(rounds)]
        prices = [max(LAST_PRICE * (FIRST_PRICE / LAST_PRICE) ** part, floor) for part in ahead]
        kernels = [_follow_edges(scene, kernel, prices, limit) for kernel in kernels]
        kernels, handicaps = _survivors(scene, kernels, handicaps, prices[-1])
    spectrum = Spectrum(Scene(regions.most_telling(max(SIDE, 4 * size), 2 * PIXELS), size))
    free = _finish(spectrum, kernels[0], max(LAST_PRICE, floor), largest)
    round_one = _best_disc(spectrum, largest)
    core = taps.pruned(free, 0.1, 0.02)
    alike = taps.likeness(round_one, core) > LIKE_DISC and 0.87 < taps.spread(round_one) / taps.spread(core) < 1.15
    kernel = round_one if alike or spectrum.fit(round_one).misfit < spectrum.fit(free).misfit - DISC_MARGIN else free
    return taps.normalized(taps.resized(kernel, min(taps.extent(kernel), largest))), spectrum
