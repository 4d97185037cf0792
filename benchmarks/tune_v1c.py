"""V1C's best σ and ρ for each problem, on BSD32: the settings of configs/evaluate/v1c.yaml."""

from torch import Tensor

import costa
from benchmarks.measuring import Rows, validation_crops
from benchmarks.tuning import NOISE, tune
from costa.simulation.simulated import Simulated
from costa.stabilizer.parts import PAPER_RHO


def measure(images: int = 8, size: int = 72) -> Rows:
    denoiser, crops = costa.load_denoiser("v1c"), validation_crops(images, size)

    def fixed_point(m: Simulated, sigma: float, rho: float) -> Tensor:
        return costa.Anchor(denoiser, m.data, m.y, sigma, rho).fixed_point(3e-3)

    for name in ("gaussian", "motion", "sr2", "sr3", "sr4"):
        sigma, rho, best, paper = tune(fixed_point, name, crops, (NOISE, PAPER_RHO), trials=24)
        yield f"{name}: {{sigma: {sigma:.2g}, rho: {rho:.2g}}}", best, f"{paper:.2f} at the paper's settings"
