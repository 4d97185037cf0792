"""From a file to a file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.atomic import refuse_overwrite
from costa.denoisers.loading import load_denoiser
from costa.errors import CostaError
from costa.images.jpeg import quantization_step
from costa.images.picture import Picture
from costa.images.reading import read_picture
from costa.images.writing import check_writable, write_picture
from costa.problems.kernels import is_generated, load_kernel
from costa.problems.noise import kspace_noise
from costa.restoration.geometry import centred, resizing_kernel
from costa.restoration.kspace import read_kspace
from costa.restoration.outcome import Outcome, TileRecord
from costa.restoration.photograph import Degradation
from costa.restoration.plane import Plane, Solving, restore_plane
from costa.restoration.report import write_report
from costa.restoration.restore import Restoration, restore

FORMAT_VERSION = 1
SMALLEST_SIDE = 8


@dataclass(frozen=True)
class Options:
    """The flags of `costa restore`."""

    kernel: str | None = None
    scale: int = 1
    noise: float | None = None
    denoiser: str = "compact"
    weights: str | None = None
    solver: str | None = None
    iterations: int | None = None
    boundary: Literal["auto", "circular"] = "auto"
    sampling: Literal["centre", "corner"] | None = None
    mri: bool = False
    mask: Path | None = None
    report: bool = False
    overwrite: bool = False
    device: str | None = None


def report_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.report.png")


def _device(name: str | None) -> torch.device:
    try:
        return torch.zeros(1, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (AssertionError, RuntimeError) as error:
        raise CostaError(f"the device {name!r} is not available") from error


class FileRestorer:
    """Reads the kernel and the weights once, then restores any number of files."""

    def __init__(self, options: Options) -> None:
        self.options, self.device = options, _device(options.device)
        self.kernel = load_kernel(options.kernel) if options.kernel else resizing_kernel(options.scale)
        circular = options.boundary == "circular"
        self.sampling = options.sampling or ("corner" if circular else "centre")
        placed = centred(self.kernel, options.scale) if self.sampling == "centre" else self.kernel
        self.degradation = Degradation(placed, options.scale, circular)
        default = options.denoiser == "compact" and options.weights is None
        self.denoiser = None if default else load_denoiser(options.denoiser, options.weights).to(self.device)

    def __call__(self, source: Path, output: Path) -> dict[str, Any]:
        """Returns the record that --json prints."""
        options = self.options
        for path in [output, report_path(output)][: 1 + options.report]:
            if not options.overwrite:
                refuse_overwrite(path)
        shown, outcome, noise = (self._mri if options.mri else self._photograph)(source, output)
        if options.report:
            write_report(shown, outcome, report_path(output))
        settings = {"denoiser": options.denoiser, "weights": options.weights, **outcome.tiles[0].settings}
        if not options.mri:
            settings |= {name: getattr(options, name) for name in ("kernel", "scale", "boundary")}
            settings["sampling"] = self.sampling
        return {
            "format_version": FORMAT_VERSION,
            "input": str(source),
            "output": str(output),
            "report": str(report_path(output)) if options.report else None,
            "noise": noise,
            "noise_estimated": options.noise is None,
            **outcome.facts(),
            "settings": settings,
        }

    def _restore(self, y: Tensor, physics: Any, noise: float, solver: str | None) -> Restoration:
        return restore(y, physics, noise, denoiser=self.denoiser, solver=solver, iterations=self.options.iterations)

    def _check_size(self, source: Path, height: int, width: int) -> None:
        if min(height, width) < SMALLEST_SIDE:
            raise CostaError(f"{source} is {width}×{height}; the least is {SMALLEST_SIDE}×{SMALLEST_SIDE}")
        rows, columns = self.kernel.shape
        if self.options.kernel is None or is_generated(self.options.kernel):  # their arrays are mostly margin
            core = self.kernel > 0.1 * self.kernel.max()
            rows, columns = int(core.any(1).sum()), int(core.any(0).sum())
        height, width = self.options.scale * height, self.options.scale * width
        if rows > height or columns > width:
            raise CostaError(f"the kernel ({columns}×{rows}) is larger than the image {source} ({width}×{height})")

    def _photograph(self, source: Path, output: Path) -> tuple[Tensor, Outcome, float]:
        options, picture = self.options, read_picture(source)
        y = torch.from_numpy(picture.pixels)[None]
        self._check_size(source, *y.shape[2:])
        size = (options.scale * y.shape[2], options.scale * y.shape[3])
        if picture.alpha is not None and options.scale > 1:
            alpha = interpolate(torch.from_numpy(picture.alpha)[None, None], size, mode="bicubic")
            picture = replace(picture, alpha=alpha[0, 0].clamp(0, 1).numpy())
        if picture.dpi:  # the print stays as large as it was
            picture = replace(picture, dpi=(picture.dpi[0] * options.scale, picture.dpi[1] * options.scale))
        check_writable(replace(picture, pixels=np.broadcast_to(np.float32(0), (y.shape[1], *size))), output)
        solving = Solving(self.device, options.noise, self.denoiser, options.solver, options.iterations, options.report)
        outcome = restore_plane(Plane(y, jpeg_step=quantization_step(source) or 0), self.degradation, solving)
        write_picture(replace(picture, pixels=outcome.x[0].numpy()), output)
        return y, outcome, outcome.noise

    def _mri(self, source: Path, output: Path) -> tuple[Tensor, Outcome, float]:
        """Arrays and TIFFs get the magnitude in the data's own unit; PNGs get 16 bits, and the rest 8."""
        y, physics, factor = read_kspace(source, self.options.mask)
        dtype = {".npy": "float32", ".tif": "float32", ".tiff": "float32", ".png": "uint16"}.get(output.suffix.lower())
        zero_filled = physics.A_adjoint(y)
        picture = Picture(
            zero_filled[0, :1].numpy(), dtype=dtype or "uint8", scale=factor if dtype == "float32" else None
        )
        check_writable(picture, output)
        noise = kspace_noise(y).item() if self.options.noise is None else self.options.noise
        result = self._restore(y.to(self.device), physics.to(self.device), noise, self.options.solver or "red")
        write_picture(replace(picture, pixels=result.x[0].norm(dim=0, keepdim=True).cpu().numpy()), output)
        return zero_filled, Outcome(result.x.cpu(), result.p.cpu(), [TileRecord.of(result)]), noise
