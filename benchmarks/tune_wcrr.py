"""WCRR's best λ and σ for each problem, on BSD32. It treats channels apart, so grey crops serve."""

from torch import Tensor

from benchmarks.measuring import Rows, validation_crops
from benchmarks.tuning import NOISE, tune
from costa.baselines.wcrr import WCRR, load_wcrr
from costa.simulation.simulated import Simulated


def measure(images: int = 4, size: int = 48) -> Rows:
    regularizer = load_wcrr().regularizer
    crops = [crop.mean(1, keepdim=True) for crop in validation_crops(images, size)]

    def reconstruct(m: Simulated, lam: float, sigma: float) -> Tensor:
        """A short run would favour too small a λ, since stopping early regularizes too."""
        return WCRR(regularizer, lam, sigma, iterations=250, tolerance=3e-5)(m.y, m.physics, m.noise, m.x0)

    for name in ("motion", "sr2", "gaussian"):
        lam, sigma, best, start = tune(reconstruct, name, crops, (0.06, 3 * NOISE), trials=10)
        yield f"{name}: λ = {lam:.2g}, σ = {sigma / NOISE:.2g} × noise", best, f"{start:.2f} at λ = 0.06, σ = 3 × noise"
