"""Makes docs/images/blind.png: `python -m benchmarks.blind_figure`. The photograph is NASA's, in the public domain."""

from pathlib import Path

import torch
from PIL import Image
from skimage import data
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.blind import blindly_restored, photographed
from costa.blind import taps
from costa.images.tensors import displayable
from costa.operators.kernels.generated import load_kernel

OUTPUT = Path(__file__).parents[1] / "docs" / "images" / "blind.png"
INSET, ZOOM, GAP = 25, 2, 6


def _with_kernel(image: Tensor, kernel: Tensor) -> Tensor:
    inset = taps.resized(kernel / kernel.max(), INSET).repeat_interleave(ZOOM, 0).repeat_interleave(ZOOM, 1)
    shown = image[0].clone()
    shown[:, : len(inset), -len(inset) :] = inset
    return shown


def main() -> None:
    sharp = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    kernel = load_kernel("motion:0")
    y = photographed(sharp, kernel, 0)[..., 16:272, 64:384]
    x, finding = blindly_restored(y)
    pair = torch.cat([pad(_with_kernel(y, kernel), (0, GAP), value=1), _with_kernel(x, finding.kernel)], dim=2)
    Image.fromarray(displayable(pair)).save(OUTPUT, optimize=True)
    print(f"{OUTPUT}: {finding.message}")


if __name__ == "__main__":
    main()
