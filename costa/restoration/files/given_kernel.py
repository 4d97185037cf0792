"""The kernel that `costa restore` was given, put right and fitted to each image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.operators.kernels.framing import shift_warning, without_margin
from costa.operators.kernels.generated import is_generated, load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.mending import read_mended_kernel, veil_warning
from costa.operators.kernels.resizing import centred, magnified, resizing_kernel


@dataclass(frozen=True)
class GivenKernel:
    taps: Tensor | None  # in pixels of the result; None for the blur of resizing alone
    scale: float
    centres: bool  # whether a sample lies in the middle of its cell, or on its first pixel
    from_file: bool = False
    mends: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, spec: str | None, scale: float, centres: bool) -> "GivenKernel":
        if spec is None or is_generated(spec):
            return cls(None if spec is None else load_kernel(spec), scale, centres)
        taps, mends = read_mended_kernel(spec)
        warnings = shift_warning(taps, between_taps=centres and scale > 1) + veil_warning(taps)
        return cls(torch.from_numpy(taps), scale, centres, True, tuple(mends), tuple(warnings))

    def fitted(self, height: int, width: int) -> tuple[Kernel, list[str]]:
        """For an image of that size, which is solved at the next whole scale; and a line if a margin was cut."""
        whole, notes = math.ceil(self.scale), list[str]()
        if (taps := self.taps) is None:
            taps = resizing_kernel(whole, on_sample=not self.centres)
        else:
            height, width = round(self.scale * height), round(self.scale * width)
            if self.from_file:
                core, notes = without_margin(taps.numpy(), height, width)
                taps = torch.from_numpy(core)
            # A generated kernel's array is mostly margin.
            rows, columns = taps.shape if self.from_file else Kernel.of(taps).reach
            if rows > height or columns > width:
                size = f"{taps.shape[1]}×{taps.shape[0]}"
                raise CostaError(f"the kernel ({size}) is larger than the image ({width}×{height})")
            taps = magnified(taps, whole / self.scale, self.centres)
        return Kernel.of(centred(taps, whole) if self.centres else taps), notes
