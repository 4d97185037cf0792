"""The torchmetrics metrics that a config adds to PSNR and SSIM."""

import inspect
import math

from torch import Tensor
from torchmetrics import Metric

from costa.errors import CostaError, first_line
from costa.images.metrics import comparable


def score(name: str, metric: Metric, x: Tensor, clean: Tensor) -> float:
    """On the images that PSNR is taken from. Grey ones are repeated to the three channels that LPIPS needs."""
    if not x.isfinite().all():
        return math.nan
    images = [image.expand(-1, 3, -1, -1) if image.shape[1] == 1 else image for image in comparable(x, clean)]
    needs_no_reference = len(inspect.signature(metric.update).parameters) == 1
    try:
        metric.reset()
        metric.to(x.device).update(*(image.contiguous() for image in images[: 1 if needs_no_reference else 2]))
        return metric.compute().mean().item()
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise CostaError(f"metrics.{name} cannot score an image: {first_line(error)}") from error
