"""The kernel that `costa restore` was given, put right and fitted to each image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.images.formats.kernel_files import read_mended_kernel
from costa.operators.kernels.generated import is_generated, load_kernel
from costa.operators.kernels.mending import shift_warning, veil_warning, without_margin
from costa.operators.kernels.resizing import resizing_kernel


@dataclass(frozen=True)
class GivenKernel:
    taps: Tensor
    from_file: bool = False
    mends: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, spec: str | None, scale: int, centred: bool) -> "GivenKernel":
        if not spec:
            return cls(resizing_kernel(scale))
        if is_generated(spec):
            return cls(load_kernel(spec))
        taps, mends = read_mended_kernel(spec)
        warnings = shift_warning(taps, between_taps=centred and scale > 1) + veil_warning(taps)
        return cls(torch.from_numpy(taps), True, tuple(mends), tuple(warnings))

    def fitted(self, height: int, width: int) -> tuple[Tensor, list[str]]:
        """The taps for a result of that size, and a line if a margin was cut."""
        if self.from_file:
            core, notes = without_margin(self.taps.numpy(), height, width)
            taps, (rows, columns) = torch.from_numpy(core), core.shape
        else:  # their arrays are mostly margin, but never a large one
            taps, notes, strong = self.taps, [], self.taps > 0.1 * self.taps.max()
            rows, columns = int(strong.any(1).sum()), int(strong.any(0).sum())
        if rows > height or columns > width:
            raise CostaError(f"the kernel ({columns}×{rows}) is larger than the image ({width}×{height})")
        return taps, notes
