"""Between images and the pyramid's features, which hold 2×2 pixels each.

The detail of an image is read beside its surroundings, and in units of σ. So neither a gain, an offset nor a light far
away changes it.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from costa.boxes import box_means
from costa.denoisers.fast.convolution import conv3x3
from costa.denoisers.hints import Hints
from costa.denoisers.pyramid.symmetry import fixed, joined, pixels, within

# Three colours and an imaginary part for the detail and two changes, three for what is unseen; the background, and 1.
INPUTS, OUTPUTS = joined(within(fixed(15), pixels(2)), fixed(4)), within(fixed(4), pixels(2))
# Under this, the denoiser fades to the identity.
LEAST_SIGMA = 1e-3
# These bring the inputs to a like size, at which the activation bends, and the output back from that.
DETAIL, CHANGE, FLAG, OUTPUT = 1.0, 2.0, 2.0, 0.5


def _for_channels(taps: Tensor, channels: int) -> Tensor:
    """From (features, planes, …), where the planes are three colours and perhaps an imaginary part."""
    if channels == 3:
        return taps[:, :3]
    grey = taps[:, :3].sum(1, keepdim=True)
    return grey if channels == 1 else torch.cat([grey, taps[:, 3:]], dim=1)


def read(x: Tensor, sigma: Tensor, hints: Hints, head: Tensor, multiple: int) -> tuple[Tensor, Tensor]:
    """The inputs that this problem has, and the taps for those."""
    batch, channels, height, width = x.shape
    margins = (0, -width % max(multiple, 4), 0, -height % max(multiple, 4))

    def padded(image: Tensor) -> Tensor:
        return pad(image, margins, mode="replicate") if any(margins) else image

    x, unit = padded(x), (sigma if sigma.shape[2:] == (1, 1) else padded(sigma)).clamp(min=LEAST_SIGMA)
    background = box_means(avg_pool2d(x, 4), 5)
    planes = [(x - interpolate(background, scale_factor=4, mode="bilinear")) * (DETAIL / unit)]
    planes += [padded(change) * (CHANGE / unit) for change in hints.changes]
    groups = head.unflatten(1, (16, 4)).split((4, 4, 4, 3, 1), dim=1)
    taps = [_for_channels(group, channels) for group in groups[: len(planes)]]
    if hints.unseen is not None:
        planes.append(padded(hints.unseen).clamp(0, 1).expand(batch, -1, -1, -1) * FLAG)
        taps.append(_for_channels(groups[3], hints.unseen.shape[1]))
    # The background tells where black and white are, at which noise is clipped.
    shades = interpolate(
        (background if channels == 3 else background[:, :1]).clamp(0, 1), scale_factor=2, mode="bilinear"
    )
    shades = FLAG * pad((2 * shades - 1).expand(-1, 3, -1, -1), (0, 0, 0, 0, 0, 1), value=1)
    cells = [plane.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 2, 4, 1, 3, 5) for plane in planes]
    cells.append(shades.permute(0, 2, 3, 1).unflatten(3, (1, 2, 2)))
    inputs = torch.cat(cells, dim=3).flatten(3).permute(0, 3, 1, 2).to(head.dtype)
    return inputs, torch.cat([*taps, groups[4]], dim=1).flatten(1, 2)


def written(x: Tensor, sigma: Tensor, features: Tensor, tail: Tensor) -> Tensor:
    """x, less the noise that the features tell of."""
    batch, channels, height, width = x.shape
    taps = tail.unflatten(1, (4, 4))
    taps = _for_channels(taps if channels == 3 else torch.cat([taps[:, :3] / 3, taps[:, 3:]], dim=1), channels)
    noise = conv3x3(features, taps.flatten(1, 2).transpose(0, 1)).unflatten(1, (channels, 2, 2))
    noise = noise.permute(0, 1, 4, 2, 5, 3).reshape(batch, channels, 2 * features.shape[2], -1)[..., :height, :width]
    return torch.addcmul(x, noise.to(x.dtype), sigma.to(x.dtype), value=-OUTPUT)
