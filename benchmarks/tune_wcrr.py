"""WCRR's best λ and σ for each problem, on BSD32. It treats channels apart, so grey crops serve."""

from torch import Tensor

from benchmarks.measuring import Rows, validation_crops
from benchmarks.tuning import NOISE, tune
from costa.baselines.wcrr import WCRR, load_wcrr
from costa.problems.problem import Measurement


def measure(images: int = 4, size: int = 48) -> Rows:
    regularizer = load_wcrr().regularizer
    crops = [crop.mean(1, keepdim=True) for crop in validation_crops(images, size)]

    latest: dict[int, Tensor] = {}

    def reconstruct(m: Measurement, lam: float, sigma: float) -> Tensor:
        """From the result of the last trial, which is near."""
        start = latest.get(id(m))
        wcrr = WCRR(regularizer, lam, sigma, iterations=80 if start is None else 30)
        latest[id(m)] = wcrr(m.y, m.physics, m.noise, m.x0 if start is None else start)
        return latest[id(m)]

    for name in ("gaussian", "motion", "sr2"):
        latest.clear()
        lam, sigma, best, start = tune(reconstruct, name, crops, (0.25, 2 * NOISE), trials=14)
        yield f"{name}: λ = {lam:.2g}, σ = {sigma / NOISE:.2g} × noise", best, f"{start:.2f} at λ = 0.25, σ = 2 × noise"
