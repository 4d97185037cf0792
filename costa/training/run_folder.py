"""What a run leaves in its folder, and how the next run there keeps clear of it."""

import os
from contextlib import suppress
from itertools import count
from pathlib import Path

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_info

LAST, CONFIG, CURVES = "last.ckpt", "config.yaml", "pnp"
# Lightning writes these on SLURM's requeue signal, unless its handler is replaced.
REQUEUED = "hpc_ckpt_*.ckpt"
A_RUN = (LAST, CONFIG, CURVES, "step-*.ckpt", "config-until-*.yaml", REQUEUED)


def is_trial(trainer: Trainer) -> bool:
    """A trial neither writes to the folder nor moves what is there."""
    return bool(getattr(trainer, "fast_dev_run", False))


def set_aside(root: Path, patterns: tuple[str, ...] = A_RUN) -> None:
    """Moves an earlier run into earlier-N/. Its last checkpoint is also linked as earlier-N.ckpt."""
    if not (paths := [path for pattern in patterns for path in root.glob(pattern)]):
        return
    folders = (root / f"earlier-{n}" for n in count(1))
    folder = next(each for each in folders if not each.exists() and not each.with_suffix(".ckpt").exists())
    folder.mkdir()
    for path in paths:
        path.rename(folder / path.name)
    with suppress(OSError):  # there may be no checkpoint, or no links on this file system
        os.link(folder / LAST, folder.with_suffix(".ckpt"))
    rank_zero_info(f"An earlier run is now in {folder}")


def _ends(root: Path) -> list[Path]:
    return [*root.glob(LAST), *root.glob(REQUEUED)]


def latest_checkpoint(root: Path) -> Path | None:
    return max(_ends(root), key=lambda path: path.stat().st_mtime, default=None)


def continues(root: Path, checkpoint: str | Path | None) -> bool:
    """Whether resuming `checkpoint` carries on the run in `root`, and does not branch from it or from another."""
    return checkpoint is not None and Path(checkpoint).resolve() in [path.resolve() for path in _ends(root)]
