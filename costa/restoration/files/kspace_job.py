"""From a file of k-space to an image."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor

from costa.images.picture import Picture
from costa.images.writing import check_writable, write_picture
from costa.measurement.from_physics import measurement_of
from costa.restoration.files.kspace import load_kspace
from costa.restoration.files.options import Options
from costa.restoration.files.records import Record
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.restoration.result import Restoration


def restore_kspace(
    source: Path, output: Path, options: Options, method: Method, record: Record
) -> tuple[Tensor, Restoration]:
    """Arrays, TIFF and FITS get the magnitude in the data's own unit; PNGs get 16 bits, and the rest 8.

    Returns the zero-filled image and the result, for the report.
    """
    kspace, suffix = load_kspace(source, options.mask), output.suffix.lower()
    zero_filled = kspace.physics.A_adjoint(kspace.y)
    picture = Picture(zero_filled[0, :1].numpy(), dtype="uint16" if suffix == ".png" else "uint8")
    if suffix in (".npy", ".tif", ".tiff", ".fit", ".fits", ".fts"):
        picture = replace(picture, dtype="float32", scale=kspace.factor)
    check_writable(picture, output)
    noise = "auto" if options.noise is None else options.noise
    measurement = measurement_of(kspace.y.to(method.device), kspace.physics.to(method.device), noise)  # type: ignore[arg-type]
    result = restore_measurement(measurement, method)
    write_picture(replace(picture, pixels=result.x[0].norm(dim=0, keepdim=True).cpu().numpy()), output)
    record.notes += kspace.notes
    record.warnings += kspace.warnings
    record.add(result)
    return zero_filled, result
