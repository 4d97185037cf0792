"""deepinv's blurs as our Convolution, which can be inspected, cut into blocks and solved by FFTs."""

from deepinv import physics as dinv
from torch import Tensor
from torch.nn.functional import pad

from costa.errors import CostaError
from costa.operators.adapter.adjoint import probe
from costa.operators.convolution.circular import axis_scales
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel


def checked_filter(physics: dinv.LinearPhysics, y: Tensor) -> Tensor:
    taps = y.new_ones(1, 1, 1, 1) if physics.filter is None else physics.filter.detach()
    if not taps.isfinite().all():
        raise CostaError("the physics' kernel holds NaN or infinite values")
    if taps.ndim > 4 and type(physics) is not dinv.Blur:
        raise CostaError(
            f'{type(physics).__name__} is 2-D only: for a 3-D filter, use Blur(filter, padding="circular")'
        )
    return taps


def as_convolution(physics: dinv.LinearPhysics, taps: Tensor, image: Tensor, y: Tensor) -> Convolution | None:
    """The one that gives what the physics gives for a random image, so that no convention is taken on faith."""
    scale, padding = int(getattr(physics, "factor", 1)), getattr(physics, "padding", "circular")
    if taps.ndim != y.ndim or y.is_complex():
        return None
    x = probe(image)
    expected = physics.A(x)
    # Both middles of an even kernel are in use.
    for framed in (taps, pad(taps, [n for size in taps.shape[:1:-1] for n in (1 - size % 2, 0)])):
        befores = [(size - 1) // 2 if padding == "valid" else 0 for size in framed.shape[2:]]
        axes = zip(befores, image.shape[2:], y.shape[2:], axis_scales(scale, y.ndim - 2), strict=True)
        margins = tuple((before, length - before - s * count) for before, length, count, s in axes)
        border = {"valid": "open", "zeros": "constant"}.get(padding, padding)
        ours = Convolution(Kernel(framed), tuple(y.shape[2:]), scale, border, margins)  # type: ignore[arg-type]
        if border == "circular" and any(after for _, after in margins):  # the samples do not repeat with the image
            return None
        if (found := ours.forward(x)).shape == expected.shape and (found - expected).norm() <= 1e-2 * expected.norm():
            return ours
    return None
