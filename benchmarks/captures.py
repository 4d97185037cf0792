"""Levin's captures of real camera shake, and the score that is reported on them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from costa.datasets.locate import data_root
from costa.datasets.pictures import load_picture
from costa.errors import CostaError
from costa.operators.kernels.generated import load_kernel

BORDER, REACH = 15, 5
QUARTERS = (0, 0.25, 0.5, 0.75)


@dataclass(frozen=True)
class Capture:
    name: str
    blurred: Tensor  # (1, 1, h, w)
    sharp: Tensor
    kernel: Tensor  # (h, w)


def load_captures() -> list[Capture]:
    folder = data_root() / "levin_captures"
    names = sorted(file.name.removesuffix("_blurred.png") for file in folder.glob("*_blurred.png"))
    if not names:
        raise CostaError(f"no NAME_blurred.png in {folder}; set COSTA_DATA to the folder that holds levin_captures")
    return [
        Capture(
            name,
            load_picture(folder / f"{name}_blurred.png", colours=1),
            load_picture(folder / f"{name}_sharp.png", colours=1),
            load_kernel(str(folder / f"{name}_kernel.npy")),
        )
        for name in names
    ]


def score(restored: Tensor, sharp: Tensor) -> float:
    """PSNR of (1, C, h, w) without a border of 15, at the best bilinear shift: by quarters, up to 5 pixels."""
    x, inside = restored.clamp(0, 1), sharp[..., BORDER:-BORDER, BORDER:-BORDER]
    height, width = inside.shape[2:]
    errors = []
    for down in QUARTERS:
        lowered = torch.lerp(x[..., :-1, :], x[..., 1:, :], down)
        for right in QUARTERS:
            moved = torch.lerp(lowered[..., :-1], lowered[..., 1:], right)
            tops, lefts = (range(BORDER - REACH, BORDER + REACH + (part == 0)) for part in (down, right))
            errors += [torch.dist(moved[..., i : i + height, j : j + width], inside) for i in tops for j in lefts]
    return -10 * (torch.stack(errors).min().square() / inside.numel()).log10().item()
