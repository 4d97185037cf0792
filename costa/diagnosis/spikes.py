"""Hot and dead pixels: sharper than anything that came through the blur, stars included."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from costa.boxes import box_means, box_sums

BAND = 256
# A star of σ = 0.65 pixels has this much light in its centre, over that in its eight neighbours.
SHARPEST_STAR = 0.6
# Beyond this, the blur leaves single pixels in the picture too.
SHARPEST_KERNEL = 1.5
DEVIATIONS = 8
# A star that is too coarsely sampled still has a halo: on every side, this share of its height.
HALO = 0.03
# Other planes show a spike if they have this share of what a spot, or a hot pixel, would put there.
SHOWN = 0.4


def _sharpness(kernel: Tensor, scale: int) -> float:
    """The most light that the blur can put in a pixel, over that in its eight neighbours."""
    around = conv2d(kernel[None, None], kernel.new_ones(1, 1, 3, 3), padding=scale, dilation=scale)[0, 0] - kernel
    return (kernel / around.clamp(min=1e-9))[kernel > 0.3 * kernel.max()].max().item()


def _halo(patches: Tensor) -> Tensor:
    """For (n, 7, 7) patches: how far the centre's neighbours stand over the pixels behind them, where that is least."""
    even = (patches + patches.flip(1, 2)) / 2
    rays = [
        [even[:, 3 + n * down, 3 + n * right] for n in (1, 2, 3)] for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    return torch.stack([near - far.minimum(farther) for near, far, farther in rays]).amin(0)


def _in_band(plane: Tensor, sharpness: float, least: float) -> Tensor:
    wide = pad(plane[None], (3, 3, 3, 3), mode="replicate")
    deviation = (wide - box_means(wide, 3)).abs()
    # A cheap first test, which few pixels pass.
    stands_out = deviation[0, 3:-3, 3:-3] > (3.5 / 49 * box_sums(deviation[0], 7)).clamp(min=0.6 * least)
    rows, columns = stands_out.nonzero().T
    if not len(rows):
        return stands_out
    patches = wide[0].unfold(0, 7, 1).unfold(1, 7, 1)[rows, columns]
    excess = patches - patches[:, 1:-1, 1:-1].flatten(1).median(1).values[:, None, None]
    excess = excess * excess[:, 3:4, 3:4].sign()
    centre = excess[:, 3, 3]
    near = excess[:, 2:5, 2:5]
    # Opposite neighbours are averaged, so that a slope neither adds to their light nor cancels it.
    neighbours = ((near + near.flip(1, 2)) / 2).clamp(min=0).sum((1, 2)) - centre
    around = deviation[0].unfold(0, 7, 1).unfold(1, 7, 1)[rows, columns]
    scatter = 1.3 * (around.sum((1, 2)) - around[:, 2:5, 2:5].sum((1, 2))) / 40
    found = torch.zeros_like(stands_out)
    height = centre - near.flatten(1).kthvalue(7).values.clamp(min=0)  # over all but one neighbour
    sharp = (centre > sharpness * neighbours) & (_halo(excess) < HALO * centre)
    found[rows, columns] = sharp & (height > (DEVIATIONS * scatter).clamp(min=least))
    return found


def find_spikes(y: Tensor, kernel: Tensor, scale: int, noise: float) -> Tensor:
    """Like y, (C, h, w): True at each spike. `noise` is the white level, or the step between counts if that is more."""
    found, sharpness = torch.zeros_like(y, dtype=torch.bool), _sharpness(kernel, scale)
    if sharpness > SHARPEST_KERNEL or min(y.shape[1:]) < 8:
        return found
    for plane, spikes in zip(y, found, strict=True):
        for top in range(0, len(plane), BAND):
            start = max(top - 4, 0)
            band = _in_band(plane[start : top + BAND + 4], max(1.5 * sharpness, SHARPEST_STAR), DEVIATIONS * noise)
            spikes[top : top + BAND] = band[top - start :][:BAND]
    return found


def _excess(volume: Tensor) -> Tensor:
    """Over the pixels around, in each plane."""
    return volume - box_means(volume, 3)


def without_spots(spikes: Tensor, volume: Tensor, kernel: Tensor) -> Tensor:
    """Of the spikes in a volume (D, h, w): those in most planes, and those that the planes beside them do not show.

    A real spot can be as sharp as a pixel, but the PSF draws it out in depth.
    """
    planes, rows, columns = spikes.nonzero().T
    along_the_axis = pad(_excess(kernel).flatten(1)[:, kernel.amax(0).argmax()], (1, 1))
    focus = along_the_axis.argmax()
    expected = (along_the_axis[focus - 1] + along_the_axis[focus + 1]) / along_the_axis[focus]
    if not len(planes) or not expected > 0:
        return spikes
    profiles, each = _excess(volume)[:, rows, columns], torch.arange(len(planes))
    relative = pad(profiles / profiles[planes, each], (0, 0, 1, 1))
    is_drawn_out = relative[planes, each] + relative[planes + 2, each] > SHOWN * expected
    is_everywhere = relative[1:-1].median(0).values > SHOWN
    return spikes.index_put((planes, rows, columns), is_everywhere | ~is_drawn_out)
