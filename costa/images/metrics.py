"""Quality per image, as the field reports it: range 1, output clipped."""

from torch import Tensor


def comparable(x: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    if x.shape[1] == 2:  # real and imaginary parts: MRI is judged on the magnitude
        x, reference = (image.square().sum(1, keepdim=True).sqrt() for image in (x, reference))
    return x.clamp(0, 1).to(reference.dtype), reference.expand_as(x)


def psnr(x: Tensor, reference: Tensor) -> Tensor:
    from torchmetrics.functional.image import peak_signal_noise_ratio  # takes seconds, which restoring need not pay

    return peak_signal_noise_ratio(*comparable(x, reference), data_range=1.0, dim=(1, 2, 3), reduction="none").view(-1)


def ssim(x: Tensor, reference: Tensor) -> Tensor:
    from torchmetrics.functional.image import structural_similarity_index_measure

    result = structural_similarity_index_measure(*comparable(x, reference), data_range=1.0, reduction="none")
    assert isinstance(result, Tensor)
    return result.view(-1)
