"""Quality per image, as the field reports it: range 1, output clipped."""

from torch import Tensor


def comparable(x: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    if x.shape[1] == 2:  # real and imaginary parts: MRI is judged on the magnitude
        x, reference = (image.square().sum(1, keepdim=True).sqrt() for image in (x, reference))
    return x.clamp(0, 1).to(reference.dtype), reference.expand_as(x)


def psnr(x: Tensor, reference: Tensor) -> Tensor:
    """Written out, because torchmetrics' copies constants to the device, and so waits for it at every step of a run."""
    x, reference = comparable(x, reference)
    return -10 * (x - reference).square().flatten(1).mean(1).log10()


def ssim(x: Tensor, reference: Tensor) -> Tensor:
    from torchmetrics.functional.image import structural_similarity_index_measure  # takes seconds to import

    result = structural_similarity_index_measure(*comparable(x, reference), data_range=1.0, reduction="none")
    assert isinstance(result, Tensor)
    return result.view(-1)
