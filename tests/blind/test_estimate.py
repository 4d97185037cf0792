import json

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage import data
from torch.nn.functional import conv2d, pad

from benchmarks.blind import photographed
from costa.blind import taps
from costa.blind.estimate import estimate_kernel, find_blur
from costa.errors import CostaError
from costa.images.metrics import psnr
from costa.operators.kernels.generated import disc, gaussian, load_kernel
from costa.simulation.faults import compressed

SHARP = torch.from_numpy(data.astronaut()[20:180, 140:300]).permute(2, 0, 1)[None] / 255


def _hook() -> torch.Tensor:
    """A shake that differs from all its mirror images."""
    path = torch.zeros(17, 17)
    path[4, 3:13], path[4:11, 12] = 1, 2
    return taps.centred(taps.normalized(taps.smoothed(path)))


def _noise(like, level):
    return level * torch.randn(like.shape, generator=torch.Generator().manual_seed(0))


def _blurred(x, kernel):
    planes = pad(x.transpose(0, 1), (len(kernel) // 2,) * 4, mode="reflect")
    return conv2d(planes, kernel.flip(0, 1)[None, None]).transpose(0, 1) + _noise(x, 0.005)


HOOK = _hook()
SHAKEN = _blurred(SHARP, HOOK)


@pytest.mark.slow
def test_a_batch_gets_each_image_its_own_centred_kernel_for_convolution():
    kernels = estimate_kernel(torch.cat([compressed(SHAKEN, "JPEG", 90), SHARP]).double())
    assert kernels.shape[:2] == (2, 1) and kernels.dtype == torch.float64 and kernels.min() >= 0
    shake, identity = kernels[:, 0].float()
    assert taps.likeness(shake, HOOK) > 0.95 > 0.8 > taps.likeness(shake, HOOK.flip(0, 1))
    assert shake.sum() == pytest.approx(1)
    assert max(abs(shake.sum(dim) @ taps.offsets(shake)) for dim in (0, 1)) < 0.05
    assert identity[len(identity) // 2, len(identity) // 2] == 1


@pytest.mark.slow
def test_defocus_is_found_with_its_radius():
    finding = find_blur(_blurred(SHARP, disc(3.5, 9)))
    likeness = {radius: taps.likeness(finding.kernel, disc(radius, 11)) for radius in (2.5, 3, 3.5, 4, 4.5)}
    assert max(likeness, key=likeness.get) == 3.5 and likeness[3.5] > 0.98


@pytest.mark.slow
def test_a_given_size_is_kept_even_when_even():
    kernel = estimate_kernel(SHAKEN, size=22)[0, 0]
    assert kernel.shape == (22, 22) and taps.likeness(kernel[1:, 1:], HOOK) > 0.95
    assert kernel.sum(0) @ torch.arange(22.0) == pytest.approx(11, abs=0.05)


@pytest.mark.slow
def test_the_unit_and_unusable_pixels_do_not_mislead():
    y, measured = 4000 * SHAKEN + 300, torch.ones(160, 160, dtype=torch.bool)
    y[..., 5::13, 7::11] = torch.nan
    y[..., 20:26, 130:136] = 65535
    y[..., 130:150, 10:30], measured[130:150, 10:30] = 0, False
    assert taps.likeness(find_blur(y, measured=measured, ceiling=65535).kernel, HOOK) > 0.95


@pytest.mark.parametrize("picture", [data.brick, data.checkerboard, data.page])
@pytest.mark.slow
def test_sharp_patterns_do_not_pass_for_blur(picture):
    assert not find_blur(torch.from_numpy(picture()[:160, :160])[None, None] / 255).act


FLAT = torch.full((1, 1, 128, 128), 0.5)
FEATURELESS = {
    "flat": FLAT,
    "noise": FLAT + _noise(FLAT, 0.05),
    "ramp": FLAT * torch.linspace(0, 1, 128),
    "stripes": _blurred(FLAT * (torch.arange(128) // 20 % 2), HOOK),
    "mist": _blurred(FLAT + _noise(FLAT, 1), gaussian(3, 25)),
    "missing": FLAT * torch.nan,
    "tiny": SHAKEN[..., :20, :],
}


@pytest.mark.parametrize("name", FEATURELESS)
def test_too_little_structure_gives_the_identity(name):
    finding = find_blur(FEATURELESS[name])
    assert finding.verdict == "featureless" and finding.kernel.tolist() == [[1]] and finding.trust == 0


@pytest.mark.slow
@pytest.mark.parametrize("subject_is_sharp", [True, False])
def test_regions_that_disagree_are_a_warning(subject_is_sharp):
    subject = pad(torch.ones(90, 70), (45, 45, 35, 35))
    finding = find_blur(torch.lerp(SHAKEN, SHARP, subject if subject_is_sharp else 1 - subject))
    assert finding.is_warning and not finding.act and "disagree" in finding.message


@pytest.mark.slow
@pytest.mark.parametrize("texture", [data.grass, data.gravel])
def test_a_texture_gets_a_good_kernel_or_a_warning(texture):
    finding = find_blur(_blurred(torch.from_numpy(texture()[:160, :160])[None, None] / 255, HOOK))
    poor = taps.likeness(finding.kernel, HOOK) < 0.95
    assert finding.act and finding.is_warning == poor == ("do not confirm" in finding.message)


@pytest.mark.parametrize(
    ("y", "size", "cause"),
    [
        (SHARP[0], None, "shape"),
        (SHARP.byte(), None, "floats"),
        (SHARP.numpy(), None, "ndarray"),
        *((SHARP, size, "size") for size in (0, 2, 7.5, 81)),
    ],
)
def test_bad_arguments_are_named(y, size, cause):
    with pytest.raises(CostaError, match=cause):
        estimate_kernel(y, size)


@pytest.mark.slow
def test_the_command_sharpens_a_file_in_place_and_saves_the_kernel(cli, tmp_path):
    source, output, saved = (tmp_path / name for name in ("shaken.png", "steady.png", "kernel.npy"))
    Image.fromarray((255 * SHAKEN[0]).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()).save(source)
    status, out, _ = cli("restore", source, "-o", output, "--kernel", "auto", "--save-kernel", saved, "--json")
    assert status == 0 and json.loads(out)["kernel_estimate"]["trust"] > 0.5
    x = torch.from_numpy(np.array(Image.open(output))).permute(2, 0, 1)[None] / 255
    assert psnr(x, SHARP) > psnr(SHAKEN, SHARP) + 4
    assert taps.likeness(load_kernel(str(saved)), HOOK) > 0.95


def page(size, ink=25, paper=235):
    rng, image = np.random.default_rng(size), Image.new("L", (320, 320), paper)
    for top in range(4, 320, 3 * size):
        words = ("".join(rng.choice(list("etaoinshrdlucmfwyp"), rng.integers(2, 9))) for _ in range(9))
        ImageDraw.Draw(image).text((8, top), " ".join(words), ink, ImageFont.load_default(2 * size))
    return torch.from_numpy(np.array(image.reduce(2)) / 255).float().expand(1, 3, -1, -1)


@pytest.mark.slow
@pytest.mark.parametrize("tones", [(25, 235), (220, 60)], ids=["dark ink", "light ink"])
def test_the_shake_of_print_is_found(tones):
    kernel = load_kernel("motion:3")
    finding = find_blur(photographed(page(15, *tones), kernel, 0))
    assert finding.act and taps.likeness(finding.kernel, kernel) > 0.97


@pytest.mark.parametrize("size", [12, 40])
@pytest.mark.slow
def test_sharp_print_is_left_as_it_is(size):
    assert not find_blur(photographed(page(size), torch.ones(1, 1), 0)).act


@pytest.mark.slow
def test_streaks_of_lights_at_night_are_named_as_the_cause():
    scene = 0.1 * torch.from_numpy(data.camera()[::4, ::4] / 255).float().expand(1, 3, -1, -1).clone()
    scene[..., torch.randint(128, (25,)), torch.randint(128, (25,))] = 300
    finding = find_blur(photographed(scene, load_kernel("motion:4"), 0))
    assert finding.verdict == "lights" and finding.is_warning and "clipped lights" in finding.message
