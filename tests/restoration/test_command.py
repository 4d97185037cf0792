import json

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import center_of_mass, gaussian_filter
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

from costa import load_denoiser
from costa.images.reading import read_stack
from costa.images.writing import write_image
from costa.operators.kernels.resizing import centred


@pytest.fixture
def blurred(tmp_path):
    """A crop of a larger blurred photograph, so its borders are real, and the clean crop."""
    clean, crop = data.astronaut()[40:180, 150:290], np.s_[30:101, 30:95]
    noise = np.random.default_rng(0).normal(0, 2.55, clean.shape)
    y = gaussian_filter(clean.astype(float), (1.6, 1.6, 0)) + noise
    Image.fromarray(y[crop].round().clip(0, 255).astype(np.uint8)).save(tmp_path / "in.png")
    return tmp_path / "in.png", clean[crop]


def test_a_real_crop_is_sharpened_up_to_its_edges(cli, blurred, tmp_path):
    (source, clean), output = blurred, tmp_path / "out.png"
    status, out, _ = cli("restore", source, "-o", output, "--kernel", "gaussian:1.6", "--json", "--report")
    record, before, after = json.loads(out), np.asarray(Image.open(source)), np.asarray(Image.open(output))
    edge = np.pad(np.zeros((65, 59), bool), 3, constant_values=True)
    assert status == 0 and psnr(clean, after) > psnr(clean, before) + 2.5
    assert psnr(clean[edge], after[edge]) > psnr(clean[edge], before[edge])
    assert 0.0085 < record["noise"] < 0.013 and record["iterations"] == load_denoiser("compact").config.steps
    assert Image.open(record["report"]).width > 500


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("kernel", [[], ["--kernel", "gaussian:1.4"]])
def test_an_enlarged_photograph_does_not_shift(cli, tmp_path, scale, kernel):
    rows, columns = np.mgrid[:48, :48]
    spot = (0.1 + 0.8 * np.exp(-((rows - 22.3) ** 2 + (columns - 25.6) ** 2) / 40)).astype(np.float32)
    np.save(tmp_path / "in.npy", np.asarray(Image.fromarray(spot).resize((48 // scale,) * 2, Image.Resampling.BICUBIC)))
    cli("restore", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--scale", scale, "--noise", "0.002", *kernel)
    assert center_of_mass((np.load(tmp_path / "out.npy") - 0.2).clip(0)) == pytest.approx((22.3, 25.6), abs=0.1)


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("shape", [(2, 2), (3, 4), (5, 5)])
def test_the_middle_of_any_kernel_lands_in_the_middle_of_a_cell(scale, shape):
    kernel = centred(torch.ones(shape), scale).numpy()
    assert np.array(kernel.shape) // 2 - center_of_mass(kernel) == pytest.approx([(scale - 1) / 2] * 2, abs=1e-4)


def test_depth_and_alpha_survive_at_the_smallest_size(cli, tmp_path):
    write_image(before := np.random.default_rng(0).integers(65536, size=(8, 9, 4), dtype=np.uint16), tmp_path / "a.PNG")
    assert cli("restore", tmp_path / "a.PNG", "-o", tmp_path / "b.png", "--kernel", "gaussian:1.6")[0] == 0
    after = read_stack(tmp_path / "b.png").array()
    assert after.dtype == "uint16" and after.shape == (8, 9, 4) and np.array_equal(before[..., 3], after[..., 3])


@pytest.mark.parametrize("form", ["jpeg", "grey as rgb"])
def test_noise_that_is_not_white_across_colours_is_not_underestimated(cli, blurred, tmp_path, form):
    (source, clean), lossy = blurred, tmp_path / ("a.jpg" if form == "jpeg" else "a.png")
    image = Image.open(source)
    if form != "jpeg":
        image, clean = image.getchannel(1).convert("RGB"), clean[..., [1, 1, 1]]
    image.save(lossy)
    cli("restore", lossy, "-o", tmp_path / "out.png", "--kernel", "gaussian:1.6")
    before, after = (psnr(clean, np.asarray(Image.open(file))) for file in (lossy, tmp_path / "out.png"))
    assert after > before + 1.5


def test_eight_bits_stored_in_sixteen_are_restored_as_well(cli, blurred, tmp_path):
    Image.fromarray(np.asarray(Image.open(blurred[0]))[..., 1].astype(np.uint16)).save(tmp_path / "a.png")
    cli("restore", tmp_path / "a.png", "-o", tmp_path / "b.png", "--kernel", "gaussian:1.6")
    before, after = (np.asarray(Image.open(tmp_path / name), float) for name in ("a.png", "b.png"))
    clean = blurred[1][..., 1].astype(float)
    assert psnr(clean, after, data_range=255) > psnr(clean, before, data_range=255) + 2


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 128, 255])
def test_a_flat_image_stays_flat(cli, tmp_path, level):
    Image.new("L", (60, 50), level).save(tmp_path / "a.png")
    assert cli("restore", tmp_path / "a.png", "-o", tmp_path / "b.png", "--kernel", "disc:2")[0] == 0
    assert np.abs(np.asarray(Image.open(tmp_path / "b.png")).astype(int) - level).max() <= 1


def test_one_bad_file_does_not_stop_a_folder_and_nothing_is_overwritten(cli, tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    (tmp_path / "in/a.jpg").write_text("no")
    Image.new("RGB", (16, 16), "teal").save(tmp_path / "in/sub/b.webp")
    arguments, result = ("restore", tmp_path / "in", "-o", tmp_path / "in/out"), tmp_path / "in/out/sub/b.webp"
    status, _, error = cli(*arguments)
    assert status == 1 and "a.jpg" in error and "1 of 2" in error and result.exists()
    result.write_text("mine")
    assert "2 of 2" in cli(*arguments)[2] and result.read_text() == "mine"
    cli(*arguments, "--overwrite")
    assert Image.open(result).size == (16, 16)


@pytest.mark.parametrize(
    ("kernel", "arguments", "message"),
    [
        (np.zeros((3, 3)), [], "zero"),
        (np.full((3, 3), np.nan), [], "NaN"),
        (np.ones((99, 3)), [], "larger than the image"),
        (np.ones((3, 3)), ["--noise", "25"], "25/255"),
        (np.ones((3, 3)), ["--noise", "loud"], "5/255"),
        (np.ones((3, 3)), ["--scale", "0"], "positive"),
        (np.ones((3, 3)), ["--scale", "300"], "megapixels"),
        (np.ones((3, 3)), ["--denoiser", "nope"], "unknown denoiser"),
        (np.ones((3, 3)), ["--device", "abacus"], "not available"),
    ],
)
def test_bad_input_gets_a_clear_error_and_no_file(cli, blurred, tmp_path, kernel, arguments, message):
    np.save(tmp_path / "k.npy", kernel)
    status, _, error = cli(
        "restore", blurred[0], "-o", tmp_path / "out.png", "--kernel", tmp_path / "k.npy", *arguments
    )
    assert status != 0 and message in error and not (tmp_path / "out.png").exists()


@pytest.mark.slow
def test_grey_weights_cannot_serve_a_colour_image(cli, blurred, tmp_path, real_data):
    weights = real_data / "weights/dncnn_sigma2_gray.safetensors"
    status, _, error = cli(
        "restore", blurred[0], "-o", tmp_path / "out.png", "--denoiser", "dncnn", "--weights", weights
    )
    assert status == 1 and "for grey images" in error


def test_kspace_in_any_unit_is_rebuilt(cli, tmp_path):
    clean = 9e4 * data.shepp_logan_phantom()[::5, ::5]
    mask = (np.random.default_rng(0).random(80) < 0.35) | (abs(np.arange(80) - 40) < 5)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(clean), norm="ortho")) * mask
    np.save(tmp_path / "k.npy", kspace), np.save(tmp_path / "unshifted.npy", np.fft.ifftshift(kspace))
    assert cli("restore", tmp_path / "k.npy", "-o", tmp_path / "x.npy", "--mri", "--noise", "0.005")[0] == 0
    zero_filled = abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace), norm="ortho")))
    assert psnr(clean, np.load(tmp_path / "x.npy"), data_range=9e4) > psnr(clean, zero_filled, data_range=9e4) + 3
    assert "fftshift" in cli("restore", tmp_path / "unshifted.npy", "-o", tmp_path / "y.npy", "--mri")[2]
