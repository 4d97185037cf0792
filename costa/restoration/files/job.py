"""From a file to a file, with the record that --json prints."""

from pathlib import Path
from typing import Any

from costa.restoration.files.image_job import restore_images
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.options import Options, report_path
from costa.restoration.files.records import Record
from costa.restoration.method import Method, usable_device

FORMAT_VERSION = 1


class FileRestorer:
    """Reads the kernel and the weights once, then restores any number of files."""

    def __init__(self, options: Options) -> None:
        self.options, device = options, usable_device(options.device)
        self.given = GivenKernels.load(options)
        choices = {"solver": options.solver, "iterations": options.iterations}
        self.method = Method.loaded(device, options.denoiser, options.anchor, options.weights, **choices)

    def __call__(self, source: Path, output: Path) -> dict[str, Any]:
        options = self.options
        options.check_job(source, output)
        record = Record(warnings=list(self.given.warnings), kernel_mends=list(self.given.mends))
        settings: dict[str, Any] = {name: getattr(options, name) for name in ("denoiser", "weights", "anchor")}
        if options.is_kspace(source):
            from costa.restoration.files.mri.job import restore_kspace

            shown: Any = restore_kspace(source, output, options, self.method, record)
        else:
            shown = restore_images(source, output, options, self.given, self.method, record)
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
            "input": str(source),
            "output": str(output),
            "report": str(report_path(output)) if reported else None,
            "noise_estimated": options.noise is None,
            "mask": options.mask and str(options.mask),
            **record.facts(),
            "settings": settings | record.settings,
        }
