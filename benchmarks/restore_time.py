"""The time of restore at 512² with real borders, on one thread."""

import torch
from skimage import data

from benchmarks.measuring import Rows, best_times, restored, third_party
from costa.simulation.faults import eight_bit
from costa.simulation.problem import Problem


@torch.no_grad()
def measure() -> Rows:
    torch.set_num_threads(1)
    problem, dncnn = Problem("motion:1", noise=0.01), third_party("dncnn", "dncnn_sigma2_color")
    x = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None].contiguous() / 255
    y, kernel = eight_bit(problem.measure(x, 0).y), problem.load_kernel()
    one_pass, given, automatic = best_times(
        lambda: dncnn(y, 0.01), lambda: restored(y, kernel, noise=0.01), lambda: restored(y, kernel), rounds=3
    )
    yield "restore with a given level, in passes of DnCNN", given / one_pass, "≤ 1.2"
    yield "--noise auto over a given level", automatic / given, "≤ 1.15"
