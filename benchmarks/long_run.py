"""PSNR and memory over 10,000 iterations."""

from torch import Tensor

import costa
from benchmarks.measuring import Rows, resident_megabytes, third_party, validation_crops
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver


def measure() -> Rows:
    m = Problem("disc:2").measure(validation_crops(1, 16)[0], 0)
    pgd = Solver("pgd", gamma=1.9).operator(third_party("dncnn", "dncnn_sigma2_color"), m.data, m.noise)
    anchor, memory = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise), []

    def watched(x: Tensor) -> Tensor:
        memory.append(resident_megabytes())
        return pgd(x)

    run = costa.stabilize(watched, anchor, m.x0, 10_000, reference=m.clean)
    yield "PGD + DnCNN at 16²: steps that were blended, %", 100 * (run.theta > 0).double().mean().item(), ""
    yield "PSNR range over iterations 1,000 to 10,000, dB", (run.psnr[999:].max() - run.psnr[999:].min()).item(), "flat"
    yield "Memory growth over the same, MB", memory[-1] - memory[999], "flat"
