"""The restorer for photographs and for any physics: a denoiser that is iterated around the anchor."""

import math
from dataclasses import replace

from costa.diagnosis.inspection import is_photograph
from costa.measurement.measurement import Measurement
from costa.operators.operator import Operator
from costa.restoration.blocks import Tiling, cheapest_tiling, solve_in_blocks
from costa.restoration.last_check import check, warnings_of
from costa.restoration.method import Method
from costa.restoration.result import Restoration
from costa.restoration.solving.block import solve_block

# In pixels of x: the size of a block, and how far it extends into its neighbour beyond the operator's reach.
BLOCK_PIXELS, CONTEXT = 1024**2, 32
# Beside the copies of a picture of this many pixels, there is memory only for smaller blocks.
LARGE_PICTURE, SMALL_BLOCK_PIXELS = 2**23, 480**2
RETRIES, RAISE, CALMED = 2, 2.2, 0.7
ONE_PSF = "this solver takes the mean PSF for all of the image: --solver counted follows its change"
PHOTON_NOISE = "the noise grows with the signal, and was treated as photon noise"


class PlugAndPlay:
    keeps_flux = False

    def tiling(self, operator: Operator, shape: tuple[int, ...], most: int | None) -> Tiling:
        reach = operator.reach
        margins = [axis.samples + math.ceil(CONTEXT / axis.scale) for axis in reach]
        enlargement = math.prod(axis.scale for axis in reach)
        usual = SMALL_BLOCK_PIXELS if enlargement * math.prod(shape) > LARGE_PICTURE else BLOCK_PIXELS
        # In smaller blocks than this, most of the work would go into their margins.
        least = enlargement * math.prod(min(6 * margin, length) for margin, length in zip(margins, shape, strict=False))
        return cheapest_tiling(shape, reach, margins, max(most or usual, least))

    def solve(self, block: Measurement, method: Method) -> Restoration:
        return solve_block(block, method)

    def check(self, m: Measurement, result: Restoration, method: Method) -> Restoration:
        """Solves again at a higher noise level while the result rings. A level that the user gave stays."""
        assert m.noise is not None
        notes = [PHOTON_NOISE, *result.notes] if m.noise.grows else [*result.notes]
        if (blur := m.operator.convolution) and any(blur.kernel.variations):
            result = replace(result, warnings=[*result.warnings, ONE_PSF])
        if not is_photograph(m):
            return replace(result, notes=notes)
        first, verdict = result.noise.item(), check(m, result.x)
        for _ in range(RETRIES * m.noise.estimated):
            if verdict.ringing <= 1:
                break
            # Under the white noise, a result can stop ringing and still be worse than its input.
            level = (RAISE * m.level).clamp(min=m.white).clamp(max=1)
            higher = replace(m, noise=m.noise and replace(m.noise, level=level))
            again = solve_in_blocks(higher, method, self)
            # Rings that a higher level does not calm come from the kernel, and the level would only cost detail.
            if (new := check(higher, again.x)).ringing > max(CALMED * verdict.ringing, 1):
                break
            m, result, verdict = higher, again, new
        if (last := result.noise.item()) > first:
            notes.append(f"the result rang at a noise level of {first:.4f}, so it was solved again at {last:.4f}")
        return replace(result, notes=notes, warnings=[*result.warnings, *warnings_of(m, verdict)])
