"""Speed and memory on one GPU, as ratios from one run. Without a GPU, it is a dry run at tiny sizes.

It needs the weights of USRNet-tiny and DnCNN, and no data set. The quick parts come first.
"""

import time
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from deepinv.models import DRUNet
from lightning.pytorch import Callback, Trainer
from PIL import Image
from skimage import data
from torch.autograd import DeviceType
from torch.nn.functional import interpolate
from torch.profiler import ProfilerActivity, profile

import costa
from benchmarks.measuring import Rows, best_times, restored
from benchmarks.photon_limited import peer, scenes
from costa.baselines.registry import BASELINES
from costa.cli.main import run
from costa.evaluation.black_box import BlackBox
from costa.evaluation.config import Evaluation, ProblemSet
from costa.evaluation.models import Models
from costa.evaluation.runner import Hardware, run_cases
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Solver
from costa.stabilizer.loop import iterate

DRY = not torch.cuda.is_available()
DEVICE = torch.device("cpu" if DRY else "cuda")
SYNCHRONIZE = torch.cpu.synchronize if DRY else torch.cuda.synchronize
# For each shipped network, its config and the steps that are timed.
TRAININGS = {"v1c": ("v1c", 200), "anchor": ("anchor", 20), "compact": ("pyramid", 20), "counted": ("counted", 20)}


def _sized(real: Any, tiny: Any) -> Any:
    return tiny if DRY else real


def _times(*works: Callable[[], object], rounds: int = 3) -> list[float]:
    """The first round warms up, and the best counts."""

    def finished(work: Callable[[], object]) -> None:
        work()
        SYNCHRONIZE()

    SYNCHRONIZE()
    return best_times(*(partial(finished, work) for work in works), rounds=_sized(rounds, 1))


def _blurred(count: int, side: int) -> Simulated:
    photograph = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    clean = interpolate(photograph, _sized(side, 40), mode="bilinear", antialias=True)
    batch = clean.repeat(_sized(count, min(count, 2)), 1, 1, 1).contiguous()
    return Problem("motion:1").measure(batch.to(DEVICE), seed=0)


def _photographs(folder: Path) -> str:
    folder.mkdir()
    for name in ("astronaut", "coffee"):
        Image.fromarray(getattr(data, name)()).save(folder / f"{name}.png")
    return str(folder)


def memory() -> Rows:
    """It runs first, so that preparing the networks counts too."""
    m = _blurred(1, 256)
    costa.restore(m.y, m.physics, m.noise)
    yield "Peak memory of restore at 256², GB", 0.0 if DRY else torch.cuda.max_memory_allocated() / 1e9, "≤ 0.5"


def restoring() -> Rows:
    usrnet = BASELINES["usrnet"]().to(DEVICE)
    for count, side, is_given in ((1, 512, True), (16, 256, True), (1, 2048, True), (1, 512, False)):
        m = _blurred(count, side)
        ours, theirs = _times(
            partial(costa.restore, m.y, m.physics, m.noise if is_given else "auto"),
            partial(usrnet, m.y, m.physics, m.noise, m.x0),
        )
        name = f"Speed of restore over USRNet-tiny's, {count} × {side}²" + ("" if is_given else ', noise="auto"')
        yield name, theirs / ours, "≥ 1" if is_given else "≥ 0.5"


@torch.no_grad()
def blending() -> Rows:
    """DRUNet's weights do not change its time. Its result is dropped, for a T whose every step must be blended."""
    drunet, steps = DRUNet(pretrained=None, device=DEVICE).eval(), _sized(48, 1)
    for count, target in ((1, "≤ 15"), (10, "≤ 7")):
        m = _blurred(count, 256)
        anchor = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise)
        p, solver = anchor.fixed_point(), Solver("hqs").operator(drunet, m.data, m.noise)

        def plain(m: Simulated = m, solver: Any = solver) -> None:
            for _ in range(steps):
                solver(m.x0)

        def expansive(x: torch.Tensor, solver: Any = solver) -> torch.Tensor:
            solver(x)
            return 2 * x

        bare, blended = _times(plain, partial(iterate, expansive, m.x0, steps, p=p, anchor=anchor))
        yield f"A blended step over a plain one, DRUNet, {count} × 256², % more", 100 * (blended / bare - 1), target


@torch.no_grad()
def volume() -> Rows:
    psf = scenes.widefield(*_sized((25, 33), (5, 7)))
    y = scenes.imaged("dense", psf, 500, _sized((64, 512, 512), (8, 24, 24)), 0)[0].to(DEVICE)
    taps, iterations = torch.from_numpy(psf).float().to(DEVICE), 50
    iterates = peer.plain(y - scenes.OFFSET, taps[None, None])
    ours, theirs = _times(lambda: restored(y, taps, ceiling=None), lambda: [*map(len, islice(iterates, iterations))])
    yield "A volume of 64×512×512, in plain iterations", iterations * ours / theirs, "≤ 400"


@torch.no_grad()
def evaluating() -> Rows:
    """From the images' files to the stored cases, with PGD and DnCNN."""
    m, steps, calls = _blurred(16, 256), _sized(300, 2), _sized(20, 1)
    count, side = len(m.y), m.y.shape[2]
    dncnn = BlackBox("dncnn").load().to(DEVICE)
    bare = steps / calls * _times(lambda: [len(dncnn(m.y, m.noise)) for _ in range(calls)])[0]
    for method in ("vanilla", "stabilized"):
        with TemporaryDirectory() as folder:
            config = Evaluation(
                datasets=(_photographs(Path(folder, "images")),),
                problems={"motion": ProblemSet(tuple(f"motion:{seed}" for seed in range(1, 1 + count // 2)))},
                methods=(method,),
                solvers={"pgd": Solver(gamma=1.9)},
                denoisers={"dncnn": BlackBox("dncnn")},
                crop=side,
                iterations=steps,
            )
            (cases,) = config.cases().values()
            work = partial(run_cases, cases, Models(cases), set(), Path(folder), Hardware(batch_size=count))
            yield (
                f"The rate of evaluate over the bare black box's, {method}",
                bare / _times(work, rounds=1)[0],
                "≥ 0.75",
            )


class Meter(Callback):
    """Times the second half of a run, and its kernels. Recording them slows the host a little, so it errs low."""

    seconds = busy_seconds = 0.0

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        if trainer.global_step == trainer.max_steps // 2:
            self.profile = profile(activities=[ProfilerActivity.CPU if DRY else ProfilerActivity.CUDA])
            SYNCHRONIZE()
            self.profile.start()
            self.began = time.perf_counter()
        elif trainer.global_step == trainer.max_steps:
            SYNCHRONIZE()
            Meter.seconds = time.perf_counter() - self.began
            self.profile.stop()
            events = self.profile.profiler.kineto_results.events()
            kernels = [each for each in events if each.device_type() == DeviceType.CUDA]
            Meter.busy_seconds = sum(each.duration_ns() for each in kernels if not each.is_user_annotation()) / 1e9


def training(network: str) -> Rows:
    config, steps = TRAININGS[network]
    steps = _sized(steps, 1)
    with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        flags = [f"--data.train=[{_photographs(Path(folder, 'images'))}]", "--evaluation.images=null"]
        flags += ["--model.objective_options={scans: []}"] * (config == "pyramid")
        trainer = {"default_root_dir": folder, "max_steps": 2 * steps, "callbacks": f"{__name__}.Meter"}
        trainer |= {"limit_val_batches": 0, "logger": "false", "enable_checkpointing": "false"}
        flags += [f"--trainer.{key}={value}" for key, value in trainer.items()]
        tiny = ["--data.patch_size=36", "--data.batch_size=2", "--data.workers=0", "--trainer.precision=32-true"]
        if run(["fit", "--config", config, *_sized(["--config", "scale/gpu"], tiny), *flags]):
            raise RuntimeError(f"costa fit --config {config} failed")
    yield f"The GPU's busy share in training {network}, %", 100 * Meter.busy_seconds / Meter.seconds, "≥ 80"
    if network == "v1c":
        yield f"V1C's 100,000 steps in minutes, from {steps} of them", 1e5 / steps * Meter.seconds / 60, "≤ 5"


def measure() -> Rows:
    """A part that fails does not cost the others their turn on the GPU."""
    hardware = "Dry run on the CPU at tiny sizes: the figures mean nothing" if DRY else torch.cuda.get_device_name()
    print(f"{hardware}; torch {torch.__version__}")
    parts = [memory, restoring, blending, evaluating, volume, *(partial(training, name) for name in TRAININGS)]
    failures = 0
    for part in parts:
        try:
            yield from ((name, value, "dry run" if DRY else target) for name, value, target in part())
        except Exception:
            traceback.print_exc()
            failures += 1
    if failures:
        raise SystemExit(f"{failures} of {len(parts)} parts failed")
