"""The one job, from a file to a file: survey the source, restore its parts into a sink, and tell what was done."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from costa.images.formats.kernel_writing import write_kernel
from costa.images.formats.table import suffix_of
from costa.restoration.files.image_source import LARGE_STACK, survey_images
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.options import Options
from costa.restoration.files.plan import check_job, report_path
from costa.restoration.files.provenance import provenance
from costa.restoration.files.records import Record
from costa.restoration.files.source import Survey
from costa.restoration.method import Method, usable_device

FORMAT_VERSION = 1


def load_method(options: Options, device: str | None) -> Method:
    choices = {"solver": options.solver, "iterations": options.iterations, "block": options.block}
    return Method.loaded(usable_device(device), options.denoiser, options.anchor, options.weights, **choices)


@dataclass(frozen=True)
class FileRestorer:
    """Holds the kernels and the weights, and restores any number of files."""

    given: GivenKernels
    method: Method

    @classmethod
    def load(cls, options: Options) -> Self:
        return cls(GivenKernels.load(options), load_method(options, "cpu" if options.uses_workers else options.device))

    @property
    def options(self) -> Options:
        return self.given.options

    @property
    def choices(self) -> dict[str, Any]:
        return {name: getattr(self.options, name) for name in ("denoiser", "weights", "anchor")}

    def is_large(self, source: Path, output: Path) -> bool:
        lazy = self.options.by_region(source, output)
        return lazy is not None and len(lazy.stack.frames) * math.prod(lazy.regions.size) > LARGE_STACK

    def names(self, source: Path, output: Path, reported: bool) -> dict[str, Any]:
        report, mask = str(report_path(output)) if reported else None, self.options.mask and str(self.options.mask)
        return {"input": str(source), "output": str(output), "report": report, "mask": mask}

    def _survey(self, source: Path, output: Path, record: Record) -> tuple[Survey, dict[str, Any]]:
        """And the settings that apply to such a source."""
        options = self.options
        if options.ct:
            from costa.restoration.files.ct.source import survey_projections

            return survey_projections(source, output, options, record), self.choices
        if options.is_kspace(source):
            from costa.restoration.files.mri.source import survey_kspace

            return survey_kspace(source, output, options, record), self.choices
        settings = self.choices | {name: getattr(options, name) for name in ("scale", "boundary", "spacing", "dtype")}
        settings["kernel"] = list(options.kernels) if len(options.kernels) > 1 else next(iter(options.kernels), None)
        settings["sampling"] = "centre" if options.centres else "corner"
        return survey_images(source, output, self.given, self.method, record), settings

    def _may_write(self, path: Path, record: Record) -> bool:
        if kept := self.options.skip_existing and path.exists():
            record.warnings.append(f"{path} exists, and --skip-existing leaves it as it is")
        return not kept

    def __call__(self, source: Path, output: Path) -> dict[str, Any]:
        """Returns the record that --json prints."""
        options, method = self.options, self.method
        check_job(options, source, output)
        record = Record(warnings=list(self.given.warnings), kernel_mends=list(self.given.mends))
        survey, settings = self._survey(source, output, record)
        with survey.sink as sink:
            if options.save_kernel and survey.kernels and self._may_write(options.save_kernel, record):
                write_kernel(survey.kernels, options.save_kernel)
            solved, picture, shown = {}, None, None
            if options.report and survey.shown and self._may_write(report_path(output), record):
                number, box = survey.shown
                problem = survey.parts[number].read(box)
                picture, shown = problem.picture(), problem.solve(method)
                solved = {number: shown} if box is None else {}
            figures, overflow = sink.fill(survey.parts, method, solved)
            for part, found in zip(survey.parts, figures, strict=True):
                record.add(part.place, found)
            record.warnings += overflow.warnings(suffix_of(output))
            record.warnings += sink.finish(provenance(options, record), method)
        if picture is not None and shown is not None:
            from costa.restoration.files.report import write_report  # matplotlib is slow to import

            lines = [*record.kernel_mends, *record.notes, *record.warnings]
            write_report(picture, shown, report_path(output), lines, record.spacing)
        elif options.report and not survey.shown:
            record.notes.append("nothing was solved, so there is no report")
        return {
            "format_version": FORMAT_VERSION,
            **self.names(source, output, shown is not None),
            "noise_estimated": options.noise is None,
            **record.facts(),
            "settings": settings | record.figures.settings,
        }
