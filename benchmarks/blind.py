"""--kernel auto on real and generated blur and on sharp pictures, and its time."""

import time
from collections.abc import Callable
from statistics import fmean

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from benchmarks.captures import load_captures, score
from benchmarks.measuring import Rows, restored
from costa.blind.estimate import find_blur
from costa.blind.finding import Finding
from costa.datasets.locate import find_images
from costa.datasets.pictures import load_picture
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.simulation.faults import compressed

NOISE, QUALITY = 0.01, 90
RADII = (2, 3, 4, 5)


def blindly_restored(y: Tensor) -> tuple[Tensor, Finding]:
    """What `costa restore --kernel auto` makes of these pixels."""
    finding = find_blur(y)
    if not finding.act:
        return y, finding
    return restored(y, Kernel.of(finding.kernel, finding.error)), finding


def photographed(sharp: Tensor, kernel: Tensor, seed: int) -> Tensor:
    """Blurred with mirrored borders, noisy, and saved as a JPEG."""
    planes = pad(sharp.transpose(0, 1), (len(kernel) // 2,) * 4, mode="reflect")
    y = conv2d(planes, kernel.flip(0, 1)[None, None]).transpose(0, 1)
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(seed))
    return compressed(y + NOISE * noise, "JPEG", QUALITY)


def captures() -> Rows:
    cases = load_captures()
    before = np.array([score(case.blurred, case.sharp) for case in cases])
    after = np.array([score(blindly_restored(case.blurred)[0], case.sharp) for case in cases])
    yield f"Levin's {len(cases)} captures, dB", after.mean(), f"≥ 32; the inputs have {before.mean():.2f}"
    yield "Levin's captures, least gain over the input, dB", (after - before).min(), "≥ 0"


def generated() -> Rows:
    """Every third image is out of focus, and the others are shaken."""
    scores = []
    for index, file in enumerate(find_images("McMaster")):
        sharp = load_picture(file)
        kernel = load_kernel(f"motion:{index}" if index % 3 else f"disc:{RADII[index // 3 % len(RADII)]}")
        y = photographed(sharp, kernel, index)
        scores.append([score(x, sharp) for x in (y, blindly_restored(y)[0], restored(y, kernel))])
    before, blind, known = np.array(scores).T
    yield "McMaster as JPEG, dB", blind.mean(), f"the inputs have {before.mean():.2f}"
    yield "McMaster as JPEG, dB under the true kernel", (known - blind).mean(), "≤ 2"
    yield "McMaster as JPEG, least gain over the input, dB", (blind - before).min(), "≥ 0"
    yield "McMaster as JPEG, images left as they are", (blind == before).sum(), ""


def sharp_pictures() -> Rows:
    pictures = [load_picture(file) for file in find_images("McMaster")]
    errors = [(blindly_restored(x)[0].clamp(0, 1) - x).square().mean().item() for x in pictures]
    yield "Sharp McMaster, share left as it is", fmean(error == 0 for error in errors), ""
    if max(errors):
        yield "Sharp McMaster, least dB against itself", -10 * np.log10(max(errors)), "≥ 35"


def _processor_seconds(work: Callable[..., object], *arguments: Tensor) -> float:
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def speed() -> Rows:
    crops = torch.cat([load_picture(file, 256) for file in find_images("BSD32")[:16]])
    mosaic = crops.view(4, 4, 3, 256, 256).permute(2, 0, 3, 1, 4).reshape(1, 3, 1024, 1024)
    kernel = load_kernel("motion:1")
    y = photographed(mosaic, kernel, 0)
    restored(y[..., :64, :64], kernel)  # loads the weights and compiles
    restoring = _processor_seconds(restored, y, kernel)
    for name, picture in (("256²", y[..., :256, :256]), ("1 megapixel", y), ("25 megapixels", y.repeat(1, 1, 4, 6))):
        yield (
            f"Estimating on {name} over restoring 1 megapixel",
            _processor_seconds(find_blur, picture) / restoring,
            "≤ 1",
        )


def measure() -> Rows:
    for part in (captures, generated, sharp_pictures, speed):
        yield from part()
