"""The files of the `kernels` set."""

from pathlib import Path

import numpy as np

from costa.errors import CostaError
from costa.images.formats.kernel_files import read_kernel

LEVIN_FILES = {f"levin_{number}.npy": f"Levin09.mat:{number}" for number in range(1, 9)}


def split_levin(folder: Path) -> None:
    """Save each kernel of Levin09.mat in a file of its own."""
    for name, origin in LEVIN_FILES.items():
        np.save(folder / name, read_kernel(str(folder / origin)))


def levin_findings(folder: Path) -> list[str]:
    """Values are compared, not checksums, as the bytes of a .npy file depend on the NumPy that wrote it."""
    findings = []
    for name, origin in LEVIN_FILES.items():
        try:
            saved, original = read_kernel(str(folder / name)), read_kernel(str(folder / origin))
        except CostaError as error:
            findings.append(str(error))
            continue
        if saved.shape != original.shape or not np.allclose(saved, original):
            findings.append(f"{folder / name} differs from {origin}")
    return list(dict.fromkeys(findings))
