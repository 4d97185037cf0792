"""The one job, from a file to a file: survey the source, restore its parts into a sink, and tell what was done."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from costa.errors import CostaError
from costa.images.formats.kernel_writing import write_kernel
from costa.images.formats.table import suffix_of
from costa.images.regions.held import Held
from costa.operators.kernels.spec import kind_of
from costa.restoration.files.extras import NO_UNCERTAINTY, extras_of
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
    # Optics, stars and beads say what kind of data it is.
    of_an_instrument = any(kind_of(spec) in ("optics", "points") for spec in options.kernels)
    is_default = options.denoiser == "compact" and options.weights is None
    solver = options.solver or ("counted" if of_an_instrument and is_default else None)
    choices = {"solver": solver, "iterations": options.iterations, "block": options.block, "extras": ()}
    return Method.loaded(usable_device(device), options.denoiser, options.anchor, options.weights, **choices)


@dataclass(frozen=True)
class FileRestorer:
    """Holds the kernels and the weights, and restores any number of files."""

    given: GivenKernels
    method: Method

    @classmethod
    def load(cls, options: Options) -> Self:
        method = load_method(options, "cpu" if options.uses_workers else options.device)
        if options.uncertainty and not method.gives_uncertainty:
            raise CostaError(NO_UNCERTAINTY)
        return cls(GivenKernels.load(options), method)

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
        extras = {name: str(path) for name, path in self.options.extras.items()}
        return {"input": str(source), "output": str(output), "report": report, "mask": mask, **extras}

    def _survey(self, source: Path, output: Path, record: Record, held: Held | None) -> tuple[Survey, dict[str, Any]]:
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
        settings |= {"crop": options.crop} if options.crop else {}
        settings["sampling"] = "centre" if options.centres else "corner"
        return survey_images(source, output, self.given, self.method, record, held), settings

    def _may_write(self, path: Path, record: Record) -> bool:
        if kept := self.options.skip_existing and path.exists():
            record.warnings.append(f"{path} exists, and --skip-existing leaves it as it is")
        return not kept

    def __call__(self, source: Path, output: Path, held: Held | None = None) -> dict[str, Any]:
        """Returns the record that --json prints. If an array is `held`, the source is only its name."""
        options, method = self.options, self.method
        check_job(options, None if held else source, output)
        record = Record(warnings=list(self.given.warnings), kernel_corrections=list(self.given.corrections))
        survey, settings = self._survey(source, output, record, held)
        wanted = {name: path for name, path in options.extras.items() if self._may_write(path, record)}
        with survey.sink as sink, extras_of(survey, wanted, method) as extras:
            if options.save_kernel and survey.kernels and self._may_write(options.save_kernel, record):
                write_kernel(survey.kernels, options.save_kernel)
            solved, picture, shown = {}, None, None
            if options.report and survey.shown and self._may_write(report_path(output), record):
                number, box = survey.shown
                problem = (survey if sink.folder else extras).parts[number].read(box)
                picture, shown = problem.picture(), problem.solve(replace(method, extras=("residual",)))
                solved = {number: shown} if box is None else {}
            figures, overflow = sink.fill(extras.parts, method, solved)
            for part, found in zip(survey.parts, figures, strict=True):
                record.add(part.place, found)
            record.warnings += overflow.warnings(suffix_of(output))
            # The result comes last, since a file is done once that exists.
            losses = extras.write(history := provenance(options, record))
            record.warnings += dict.fromkeys([*sink.finish(history, method), *losses])
        if picture is not None and shown is not None:
            from costa.restoration.files.report import write_report  # matplotlib is slow to import

            lines = [*record.kernel_corrections, *record.notes, *record.warnings]
            write_report(picture, shown, report_path(output), lines, record.spacing)
        elif options.report and not survey.shown:
            record.notes.append("nothing was solved, so there is no report")
            if options.overwrite:  # an earlier one would pass for this result's
                report_path(output).unlink(missing_ok=True)
        return {
            "format_version": FORMAT_VERSION,
            **self.names(source, output, shown is not None),
            "noise_estimated": options.noise is None,
            **record.facts(),
            "settings": settings | record.figures.settings,
        }
