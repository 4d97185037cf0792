"""Run by test_second_device.py. Prints what it finds on the simulated device, and on the CPU, as JSON."""

import json
import math
import sys
from itertools import islice
from pathlib import Path

import torch
from deepinv import optim
from deepinv.physics import Blur
from lightning.pytorch import Trainer

import costa
from benchmarks.device_waits import blurred_photograph, simulated_trainer, tallies
from benchmarks.photon_limited import scenes
from benchmarks.simulated_device import DEVICE, counts
from costa.operators.convolution.canvas import CroppedData
from costa.operators.kernels.generated import load_kernel
from costa.solvers.operators import Solver
from costa.training.checkpoints import Checkpoints
from costa.training.dashboard import Dashboard
from costa.training.data import ImageData
from costa.training.module import DenoiserTraining
from costa.training.pnp_callback import PnPEvaluation


def fitted(device, weights, objective):
    whole = objective == "fixed_point"
    evaluation = PnPEvaluation("held" if whole else None, crop=32, iterations=2)
    settings = {"max_steps": 2, "val_check_interval": 2, "limit_val_batches": int(whole), "deterministic": True}
    settings |= {"callbacks": [evaluation, Dashboard()], "default_root_dir": sys.argv[2], "logger": False}
    settings |= {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    settings |= {"num_sanity_val_steps": 0}
    trainer = simulated_trainer(**settings) if device == DEVICE else Trainer(accelerator="cpu", **settings)
    module = DenoiserTraining(weights=weights, objective=objective, denoising_weight=0.1)
    trainer.fit(module, ImageData(("train",), "held", root=sys.argv[1], patch_size=36, batch_size=2))
    return [trainer.callback_metrics["train/loss"].item(), *module.metrics.values(), *evaluation.summary.values()]


def results(device):
    case = blurred_photograph(device)
    anchor = costa.Anchor(costa.load_denoiser("anchor"), case.physics, case.y, noise=case.noise)
    operator = Solver(gamma=3).operator(costa.load_denoiser("compact").to(device), case.data, case.noise)
    level = torch.full((1,), case.noise, device=device)
    borders = CroppedData.around(load_kernel("gaussian:1.0")[None, None].to(device), 1, case.y, level)
    psf = scenes.bell(0.8, 0.8, 0.8)
    counts = scenes.imaged("sparse", psf, 300, (8, 24, 24), 0)[0].to(device)
    solver = optim.PGD(optim.L2(), optim.PnP(costa.load_denoiser("compact")), sigma_denoiser=0.02, max_iter=2)
    p, factors = anchor.fixed_point(), iter([2, 2, *[0.9] * 16, 2, 0.9])
    images = {
        "restore counts": costa.restore(
            counts, Blur(torch.tensor(psf).float()[None, None], "reflect", device=device)
        ).x,
        "stabilize": costa.stabilize(operator, anchor, case.x0, 5).x,
        "blended, then tame": costa.stabilize(lambda x: next(factors) * (x - p) + p, anchor, case.x0, 20).distance,
        "converge": costa.converge(operator, anchor, max_iterations=4).x,
        "wrappers": costa.Restorer(case.noise, denoiser=costa.load_denoiser("v1c"), iterations=2)(case.y, case.physics)
        + costa.Stabilized(solver, case.noise)(case.y, case.physics),
        "restore": costa.restore(case.y, case.physics, noise=case.noise).x,
        "restore with borders": costa.restore(case.y, borders, noise=case.noise).x,
        "restore an operator": costa.restore(case.y, case.physics, case.noise, operator=operator, iterations=4).x,
    }
    assert all(image.device == device for image in images.values())
    found = {name: image.cpu().flatten()[:: 1 + image.numel() // 60].tolist() for name, image in images.items()}
    runs = {"denoising": "v1c", "fixed_point": "anchor"}
    runs["counted"] = "counted"
    runs["everything"] = "compact"
    return found | {objective: fitted(device, weights, objective) for objective, weights in runs.items()}


def refusal(work):
    try:
        work(torch.ones(3, device=DEVICE, requires_grad=True))
    except RuntimeError as error:
        return str(error)
    return ""


def pin_every_kind_of_problem():
    """Through a real loader, which would stop at an expanded tensor."""
    data = ImageData(("train",), "held", root=sys.argv[1], patch_size=36, batch_size=2)
    module = DenoiserTraining(weights="compact", objective="everything", denoising_weight=0.1)
    data.trainer = simulated_trainer(limit_val_batches=0)
    data.trainer.strategy.connect(module)
    data.setup("fit")
    before = counts["pinned"]
    return len(list(islice(data.train_dataloader(), 150))), counts["pinned"] - before


def spoiled(every_n_steps):
    """A run whose loss is NaN from step 3 on: its error, and the step and the health of its last checkpoint."""
    root = Path(sys.argv[2], f"every-{every_n_steps}")
    factors = iter([1, 1, 1, *[math.nan] * 3])
    module = DenoiserTraining(weights="v1c", loss=lambda x, clean: next(factors) * (x - clean).square().mean())
    settings = {"max_steps": 6, "limit_val_batches": 0, "default_root_dir": root}
    trainer = simulated_trainer(callbacks=[Checkpoints(every_n_steps)], **settings)
    try:
        trainer.fit(module, ImageData(("train",), "held", root=sys.argv[1], patch_size=16, batch_size=2))
    except costa.CostaError as error:
        stored = [torch.load(path, "cpu") for path in root.glob("last.ckpt")]
        weights = [weight for each in stored for weight in each["state_dict"].values()]
        return str(error), [each["global_step"] for each in stored], all(each.isfinite().all() for each in weights)


report = {"simulated": results(DEVICE), "cpu": results(torch.device("cpu"))}
report["stray"] = refusal(lambda x: x + torch.ones(3))
report["take"] = refusal(lambda x: x.take(torch.zeros(2, dtype=torch.long, device=DEVICE)).grad_fn(x[:2]))
report["expanded"] = refusal(lambda _: torch.ones(1).expand(3).pin_memory())
report["eigenvalues"] = refusal(lambda x: torch.linalg.eigvalsh(x.diag().expand(1000, 3, 3)))
report["spoiled"] = [spoiled(2), spoiled(100)]
report["pinned"] = pin_every_kind_of_problem()
report["waits"] = {name: [tally["waits"], most] for name, tally, most in tallies(steps=3)}
print(json.dumps(report))
