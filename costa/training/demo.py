"""The whole method on scikit-image's sample photographs: a short run of `costa fit`, then `restore`."""

import json
from pathlib import Path

from PIL import Image
from skimage import data

from costa.checks import check_iterations, check_positive
from costa.datasets.pictures import load_picture
from costa.evaluation.comparison_figure import comparison_figure
from costa.images.figures import save_figure
from costa.images.metrics import psnr
from costa.images.tensors import displayable
from costa.restoration.restore import restore
from costa.training.lightning_cli import run_lightning

# With a step past 2, PGD amplifies the flat image, which denoisers leave alone. So even a good one peaks and collapses.
SOLVER = {"name": "pgd", "gamma": 2.1, "sigma": 7 / 255}
PROBLEM = {"kernel": "motion:1", "noise": 0.02}


def _write_photographs(folder: Path) -> None:
    """Only photographs that come inside scikit-image's wheel."""
    sets = {
        "train": {"cat": data.chelsea(), "coffee": data.coffee(), "motorcycle": data.stereo_motorcycle()[0]},
        "validation": {"rocket": data.rocket()},
        "test": {"astronaut": data.astronaut()[45:173, 160:288]},
    }
    for name, photographs in sets.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        for title, pixels in photographs.items():
            Image.fromarray(pixels).save(folder / name / f"{title}.png")


def run_demo(out: Path, steps: int, iterations: int) -> dict[str, float]:
    """Draws demo.png, and returns the PSNR of what it shows."""
    check_positive(steps=steps)
    check_iterations(iterations=iterations)
    _write_photographs(out / "images")
    sections = {
        "model": {"contractive": {"start": "dct"}},
        "data": {"root": str(out / "images"), "train": ["train"], "validation": "validation", "patch_size": 32},
        "trainer": {
            "max_steps": steps,
            "val_check_interval": steps,
            "log_every_n_steps": 10,
            "default_root_dir": str(out),
        },
        "evaluation": {"images": "test", "solver": SOLVER, "problem": PROBLEM, "crop": None, "iterations": iterations},
    }
    print('Training an anchor, then running PnP around the shipped "compact" denoiser, without it and with it')
    cli = run_lightning(
        ["fit", *(f"--{name}={json.dumps(section)}" for name, section in sections.items())], report=False
    )
    evaluation = cli.built.evaluation
    case = evaluation.problem.measure(load_picture(out / "images/test/astronaut.png"), seed=0)
    restored = restore(case.y, case.physics, noise=case.noise).x
    quality = psnr(restored, case.clean).item()
    also = {f"costa.restore, {quality:.1f} dB": displayable(restored[0])}
    save_figure(comparison_figure(evaluation.comparisons, also), out / "demo.png")
    names = ("anchor_psnr", "vanilla_peak_psnr", "vanilla_final_psnr", "stabilized_final_psnr")
    first = {"converged_psnr": evaluation.summary["converged_psnr"], "restore_psnr": quality}
    return first | {name: evaluation.summary[name] for name in names}
