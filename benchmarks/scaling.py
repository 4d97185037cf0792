"""Two training processes against one."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from lightning.pytorch import Callback, Trainer

from benchmarks.measuring import Rows, run_costa


class Stopwatch(Callback):
    """Writes the seconds from step 3 to the end, which leaves start-up out."""

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        if trainer.global_step == 3:
            self.began = time.perf_counter()
        if trainer.global_step == trainer.max_steps and trainer.is_global_zero:
            (Path(trainer.default_root_dir) / "seconds").write_text(str(time.perf_counter() - self.began))


def _seconds(devices: int, batch: int = 16) -> float:
    with TemporaryDirectory() as folder:
        trainer = {
            "devices": devices,
            "accelerator": "cpu",
            "max_steps": 100,
            "default_root_dir": folder,
            "logger": "false",
        }
        trainer |= {"callbacks": "benchmarks.scaling.Stopwatch", "limit_val_batches": 0}
        flags = (f"--trainer.{key}={value}" for key, value in trainer.items())
        run_costa("fit", f"--data.batch_size={batch}", *flags, threads=1)
        return float((Path(folder) / "seconds").read_text())


def measure() -> Rows:
    one = _seconds(1)
    yield "V1C at 16×128²: two processes over one, one thread each", one / _seconds(2), "≥ 1.6"
    # Virtual cores often share a physical one, and then no code can scale.
    with ThreadPoolExecutor(2) as pool:
        apart = max(pool.map(_seconds, (1, 1), (8, 8)))
    yield "The same for two unconnected runs of half the batch", one / apart, "this machine's ceiling"
