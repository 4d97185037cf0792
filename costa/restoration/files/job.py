"""From a file to a file, with the record that --json prints."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from costa.images.reading import check_size
from costa.restoration.files.image_job import restore_images
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.large.job import LARGE_STACK, goes_by_region, restore_by_region
from costa.restoration.files.large.unfinished import discard_unfinished
from costa.restoration.files.options import Options, report_path
from costa.restoration.files.records import Record
from costa.restoration.files.steps import Runner, run_here
from costa.restoration.method import Method, usable_device

FORMAT_VERSION = 1


def load_method(options: Options, device: str | None) -> Method:
    choices = {"solver": options.solver, "iterations": options.iterations, "block": options.block}
    return Method.loaded(usable_device(device), options.denoiser, options.anchor, options.weights, **choices)


class FileRestorer:
    """Reads the kernel and the weights once, then restores any number of files."""

    def __init__(
        self,
        options: Options,
        given: GivenKernels | None = None,
        method: Method | None = None,
        run: Runner | None = None,
    ) -> None:
        self.options, self.given = options, given or GivenKernels.load(options)
        self.method = method or load_method(options, "cpu" if options.uses_workers else options.device)
        self.run = run or partial(run_here, self.method)
        self.choices: dict[str, Any] = {name: getattr(options, name) for name in ("denoiser", "weights", "anchor")}

    def is_large(self, source: Path, output: Path) -> bool:
        lazy = self.options.by_region(source, output)
        return lazy is not None and len(lazy.stack.frames) * math.prod(lazy.regions.size) > LARGE_STACK

    def names(self, source: Path, output: Path, reported: bool) -> dict[str, Any]:
        report, mask = str(report_path(output)) if reported else None, self.options.mask and str(self.options.mask)
        return {"input": str(source), "output": str(output), "report": report, "mask": mask}

    def _images(self, source: Path, output: Path, record: Record) -> Any:
        if lazy := self.options.by_region(source, output):
            if goes_by_region(lazy, output, self.given, self.options):
                return restore_by_region(lazy, source, output, self.given, self.method, self.run, record)
            check_size(source, self.options.scale)
        discard_unfinished(output)
        return restore_images(source, output, self.options, self.given, self.method, record)

    def __call__(self, source: Path, output: Path) -> dict[str, Any]:
        options = self.options
        options.check_job(source, output)
        record = Record(warnings=list(self.given.warnings), kernel_mends=list(self.given.mends))
        settings = dict(self.choices)
        if options.is_kspace(source):
            from costa.restoration.files.mri.job import restore_kspace

            shown: Any = restore_kspace(source, output, options, self.method, record)
        else:
            shown = self._images(source, output, record)
            settings |= {name: getattr(options, name) for name in ("scale", "boundary", "spacing", "dtype")}
            settings["kernel"] = (
                list(options.kernels) if len(options.kernels) > 1 else next(iter(options.kernels), None)
            )
            settings["sampling"] = "centre" if options.centres else "corner"
        if reported := options.report and shown is not None:
            from costa.restoration.files.report import write_report  # matplotlib is slow to import

            lines = [*record.kernel_mends, *record.notes, *record.warnings]
            write_report(shown[0], shown[1], report_path(output), lines, record.spacing)
        return {
            "format_version": FORMAT_VERSION,
            **self.names(source, output, reported),
            "noise_estimated": options.noise is None,
            **record.facts(),
            "settings": settings | record.settings,
        }
