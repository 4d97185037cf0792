"""What the panel asks of the job, which runs in a worker and knows nothing of napari."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from costa.images.metadata import Metadata
from costa.images.regions.held import Held
from costa.images.regions.opening import open_lazily
from costa.napari_plugin.reader import as_shown, lazy_levels
from costa.restoration.files.options import Options
from costa.restoration.files.plan import check_run
from costa.restoration.files.sinks.unfinished import is_unfinished
from costa.restoration.progress import WATCHER

# In the command, for a PSF that is a layer with no file.
PSF_FILE = "psf.npy"


class Outcome(NamedTuple):
    images: dict[str, list[Any]]  # the levels of "restored", and of any that were wanted besides
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Request:
    source: Path
    options: Options  # with no files to write
    wanted: tuple[str, ...] = ()  # of "residual", "uncertainty" and "PSF"
    held: Held | None = None  # None if the source is a file with the layer's samples
    metadata: Metadata = Metadata()  # of that file
    psf: Any = None  # the array that PSF_FILE stands for
    store: Path | None = None  # None if the result is to be held in memory
    letters: str = "YX"  # of the layer's axes, as a store would name them

    def _writing(self, output: Path, suffix: str) -> Options:
        """Each further file lies beside the output."""
        stem = output.name.removesuffix(suffix)
        paths = {name: output.with_name(f"{stem}.{name.lower()}{suffix}") for name in self.wanted}
        psf = paths["PSF"].with_suffix(".npy") if "PSF" in paths else None
        return replace(
            self.options, residual=paths.get("residual"), uncertainty=paths.get("uncertainty"), save_kernel=psf
        )

    @property
    def command(self) -> str:
        output = self.store or Path(
            f"{self.source.name.partition('.')[0]}.{'preview' if self.options.crop else 'restored'}.tif"
        )
        source = self.source.relative_to(Path.cwd()) if self.source.is_relative_to(Path.cwd()) else self.source
        flags = [word for flag in self._writing(output, output.suffix).flags() for word in flag]
        return shlex.join(["costa", "restore", str(source), "-o", str(output), *flags])

    def run(self, watcher: Callable[[str, int, int], None]) -> Outcome:
        from costa.restoration.files.job import FileRestorer  # torch is slow to import

        with TemporaryDirectory() as folder:
            output = self.store or Path(folder, "restored.npy")
            options = self._writing(output, output.suffix)
            if self.psf is not None:
                np.save(psf := Path(folder, PSF_FILE), self.psf)
                options = replace(options, kernel=str(psf))
            options = replace(options, save_kernel=options.save_kernel and Path(folder, "used.npy"))
            options = replace(options, skip_existing=is_unfinished(output) and not options.overwrite)
            options.check()
            check_run(options, [(self.source, output)])
            token = WATCHER.set(watcher)
            try:
                record = FileRestorer.load(options)(self.source, output, self.held)
            finally:
                WATCHER.reset(token)
            images = {"PSF": [np.load(options.save_kernel)]} if options.save_kernel else {}
            images |= {name: self._read(path) for name, path in {**options.extras, "restored": output}.items()}
        # What that file cannot keep, a layer takes from its input.
        return Outcome(images, record["notes"], [line for line in record["warnings"] if not line.startswith(".npy")])

    def _read(self, path: Path) -> list[Any]:
        if self.store and (lazy := open_lazily(path)):
            # A new store has time, channel and depth in that order, and leaves out a nameless axis of length 1.
            stored, levels = lazy.stack.arrangement.named("ZTC") + "YX", lazy_levels(lazy)
            if sorted(stored) == sorted(self.letters.replace("Q", "")):
                order = [stored.index(letter) for letter in self.letters if letter != "Q"]
                levels = [level.transpose(order) for level in levels]
            absent = [axis for axis, letter in enumerate(self.letters) if letter == "Q" and "Q" not in stored]
            return [np.expand_dims(level, tuple(absent)) for level in levels]
        return [np.load(path) if self.held else as_shown(np.load(path), self.metadata)]
