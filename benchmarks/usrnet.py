"""The time of restore beside USRNet-tiny's, for circular motion blur at 512² on one thread."""

import time

import torch
from skimage import data

import costa
from benchmarks.measuring import Rows
from costa.baselines.registry import BASELINES
from costa.simulation.problem import Problem


@torch.no_grad()
def measure(rounds: int = 3) -> Rows:
    torch.set_num_threads(1)
    clean = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None].contiguous() / 255
    m, usrnet = Problem("motion:1").measure(clean, 0), BASELINES["usrnet"]()
    works = (lambda: costa.restore(m.y, m.physics, m.noise), lambda: usrnet(m.y, m.physics, m.noise, m.x0))
    best = [torch.inf] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            began = time.process_time()
            work()
            best[index] = min(best[index], time.process_time() - began)
    yield "USRNet-tiny in plain PyTorch, CPU seconds", best[1], ""
    yield "restore, in runs of USRNet-tiny", best[0] / best[1], "≤ 1"
