"""From a file to a file."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from costa.atomic import atomic_path
from costa.blind.estimate import find_blur
from costa.denoisers.loading import load_denoiser
from costa.errors import CostaError
from costa.images.formats.kernel_files import write_kernel
from costa.images.picture import Picture
from costa.images.reading import read_stack
from costa.images.writing import check_stack_writable, check_writable, write_picture, write_stack
from costa.measurement.white_noise import kspace_noise
from costa.operators.kernels.resizing import centred
from costa.restoration.files.given_kernel import GivenKernel
from costa.restoration.files.kspace import load_kspace
from costa.restoration.files.masks import masks_for, read_mask
from costa.restoration.files.options import Options as Options
from costa.restoration.files.options import report_path as report_path
from costa.restoration.files.planes import Planes
from costa.restoration.files.records import Record
from costa.restoration.files.report import write_report
from costa.restoration.measurement import Degradation
from costa.restoration.outcome import Outcome, TileRecord
from costa.restoration.plane import Plane, Solving, restore_plane
from costa.restoration.restore import restore

FORMAT_VERSION = 1
SMALLEST_SIDE = 8


def _device(name: str | None) -> torch.device:
    try:
        return torch.zeros(1, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (AssertionError, RuntimeError) as error:
        raise CostaError(f"the device {name!r} is not available") from error


def _has_data(plane: Plane) -> bool:
    seen = plane.pixels.isnan().logical_not_()
    return bool((seen if plane.measured is None else seen & plane.measured).any())


class FileRestorer:
    """Reads the kernel and the weights once, then restores any number of files."""

    def __init__(self, options: Options) -> None:
        self.options, self.device = options, _device(options.device)
        self.sampling = options.sampling or ("corner" if options.boundary == "circular" else "centre")
        spec = None if options.kernel == "auto" else options.kernel
        self.given = GivenKernel.load(spec, options.scale, self.sampling == "centre")
        default = options.denoiser == "compact" and options.weights is None
        self.denoiser = None if default else load_denoiser(options.denoiser, options.weights).to(self.device)

    def __call__(self, source: Path, output: Path) -> dict[str, Any]:
        """Returns the record that --json prints."""
        options, mri = self.options, self.options.is_kspace(source)
        options.check_job(source, output)
        record = Record(warnings=list(self.given.warnings), kernel_mends=list(self.given.mends))
        (self._mri if mri else self._images)(source, output, record)
        settings = {"denoiser": options.denoiser, "weights": options.weights, **record.settings}
        if not mri:
            settings |= {name: getattr(options, name) for name in ("kernel", "scale", "boundary")}
            settings["sampling"] = self.sampling
        return {
            "format_version": FORMAT_VERSION,
            "input": str(source),
            "output": str(output),
            "report": str(report_path(output)) if record.reported else None,
            "noise_estimated": options.noise is None,
            "mask": options.mask and str(options.mask),
            **record.facts(),
            "settings": settings,
        }

    def _images(self, source: Path, output: Path, record: Record) -> None:
        options, stack = self.options, read_stack(source)
        height, width = (min(frame.samples.shape[axis] for frame in stack.frames) for axis in (0, 1))
        if min(height, width) < SMALLEST_SIDE:
            raise CostaError(f"{source} is {width}×{height}; the least is {SMALLEST_SIDE}×{SMALLEST_SIDE}")
        check_stack_writable(stack, output, options.scale)
        masks = masks_for(stack, read_mask(options.mask), options.mask) if options.mask else None
        planes = Planes(stack, masks)
        if not any(_has_data(planes[number]) for number in range(len(planes))):
            raise CostaError(f"{source} has no measured pixel: all are NaN, blank or masked")
        record.notes += stack.arrangement.notes
        record.warnings += stack.arrangement.warnings
        shown = planes.most_telling()
        if options.kernel == "auto":
            degradation = self._estimated(planes[shown], record)
        else:
            degradation = self._degradation(height, width, record)
        if degradation is None and source.suffix.lower() == output.suffix.lower():
            with atomic_path(output) as partial:  # Writing a JPEG anew would cost it a little.
                shutil.copyfile(source, partial)
        elif degradation is None:
            record.warnings += write_stack(stack, output)
        else:
            self._restore_planes(planes, degradation, shown, output, record)

    def _degradation(self, height: int, width: int, record: Record) -> Degradation:
        scale = self.options.scale
        kernel, cut = self.given.fitted(scale * height, scale * width)
        record.kernel_mends += cut
        placed = centred(kernel, scale) if self.sampling == "centre" else kernel
        return Degradation(placed, scale, self.options.boundary == "circular")

    def _estimated(self, plane: Plane, record: Record) -> Degradation | None:
        """None if the picture is best left as it is."""
        options = self.options
        finding = find_blur(
            plane.pixels, options.kernel_size, measured=plane.measured, ceiling=plane.ceiling, device=self.device
        )
        record.kernel_estimate = finding.facts()
        (record.warnings if finding.is_warning else record.notes).append(finding.message)
        if options.save_kernel:
            write_kernel(finding.kernel.numpy(), options.save_kernel)
        if options.report and not finding.act:
            record.notes.append("nothing was solved, so there is no report")
        circular = options.boundary == "circular"
        return Degradation(finding.kernel, 1, circular, kernel_error=finding.error) if finding.act else None

    def _restore_planes(
        self, planes: Planes, degradation: Degradation, shown: int, output: Path, record: Record
    ) -> None:
        options, drawn = self.options, None
        solving = Solving(self.device, options.noise, self.denoiser, options.solver, options.iterations)
        result = planes.enlarged(options.scale, self.sampling == "centre")
        for number in tqdm(range(len(planes)), "planes", leave=False, disable=None if len(planes) > 1 else True):
            plane, draw = planes[number], options.report and number == shown
            if _has_data(plane):
                outcome = restore_plane(plane, degradation, replace(solving, keep_p=draw))
                if not all(channel.isfinite().all() for channel in outcome.x[0]):
                    raise CostaError("the solver gave NaN or infinite values")
                planes.store(number, outcome.x, result)
            else:
                outcome = Outcome(plane.pixels, None, [], notes=("no pixel is measured, so it is left as it is",))
                planes.store(number, None, result)
            record.add(outcome, planes.place(number))
            if draw and outcome.p is not None:
                drawn = plane.pixels, outcome
            del plane, outcome  # before the next plane's are made
        record.warnings += write_stack(result, output)
        if drawn:
            self._report(*drawn, output, record)

    def _report(self, y: Tensor, outcome: Outcome, output: Path, record: Record) -> None:
        write_report(y, outcome, report_path(output), [*record.kernel_mends, *record.notes, *record.warnings])
        record.reported = True

    def _mri(self, source: Path, output: Path, record: Record) -> None:
        """Arrays, TIFF and FITS get the magnitude in the data's own unit; PNGs get 16 bits, and the rest 8."""
        options, kspace, suffix = self.options, load_kspace(source, self.options.mask), output.suffix.lower()
        y, physics, zero_filled = kspace.y, kspace.physics, kspace.physics.A_adjoint(kspace.y)
        picture = Picture(zero_filled[0, :1].numpy(), dtype="uint16" if suffix == ".png" else "uint8")
        if suffix in (".npy", ".tif", ".tiff", ".fit", ".fits", ".fts"):
            picture = replace(picture, dtype="float32", scale=kspace.factor)
        check_writable(picture, output)
        noise = kspace_noise(y).item() if options.noise is None else options.noise
        result = restore(
            y.to(self.device),
            physics.to(self.device),
            noise,
            denoiser=self.denoiser,
            solver=options.solver or "red",
            iterations=options.iterations,
        )
        write_picture(replace(picture, pixels=result.x[0].norm(dim=0, keepdim=True).cpu().numpy()), output)
        outcome = Outcome(result.x.cpu(), result.p.cpu(), [TileRecord.of(result)], noise)
        record.notes += kspace.notes
        record.warnings += kspace.warnings
        record.add(outcome)
        if options.report:
            self._report(zero_filled, outcome, output, record)
