"""What the command hands to the solver, and what it does with the answer."""

import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

from costa.blind.finding import Finding
from costa.images.formats.kernel_files import read_kernel
from costa.restoration.files import restoring
from costa.restoration.result import Restoration

GREY = np.random.default_rng(0).integers(10, 200, (12, 16), np.uint8)
HOLE = np.pad(np.ones((3, 4), bool), ((2, 7), (5, 7)))


pytestmark = pytest.mark.usefixtures("in_own_folder")


@pytest.fixture
def solved(monkeypatch):
    """In place of the solver, something that halves each plane. The list gets (measurement, operator) of each call."""
    calls = []

    def halve(plane, method, shared):
        calls.append((plane, plane.operator))
        x, one = plane.operator.enlarged(plane.y.nan_to_num(0.5)) / 2, torch.ones(1).double()
        said = {"settings": {"solver": "halve"}, "notes": ["seen"], "warnings": [f"call {len(calls)}"]}
        return Restoration(x=x, p=x, noise=one * len(calls) / 100, iterations=8, black_box_share=one, **said)

    monkeypatch.setattr(restoring, "restore_measurement", halve)
    return calls


@pytest.mark.slow
def test_a_hyperstack_is_sharpened_plane_by_plane(cli):
    clean = 100.0 * np.stack([data.camera()[100 + 40 * n :, 220:][:32, :32] for n in range(2)])
    blurred = gaussian_filter(clean, (0, 1.2, 1.2)) + np.random.default_rng(0).normal(0, 100, clean.shape)
    tifffile.imwrite("a.tif", blurred.astype(np.float32), imagej=True, metadata={"axes": "CYX"})
    status, out, _ = cli("restore", "a.tif", "-o", "b.tif", "--kernel", "gaussian:1.2", "--json", "--report")
    assert status == 0 and Image.open(json.loads(out)["report"]).width > 500
    assert ((tifffile.imread("b.tif") - clean).std((1, 2)) < 0.8 * (blurred - clean).std((1, 2))).all()


def test_each_plane_of_a_stack_has_its_record_and_its_lines(cli, solved):
    stack = np.arange(1, 7, dtype=np.float32).reshape(3, 2, 1, 1) * GREY * 100
    stack[1, 0] = np.nan
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    _, out, error = cli("restore", "a.tif", "-o", "b.tif", "--json")
    record = json.loads(out)
    np.testing.assert_allclose(tifffile.imread("b.tif"), stack / 2, rtol=1e-6)
    assert solved[1][0].y.max() == pytest.approx(2 * solved[0][0].y.max())  # one unit for all
    assert [plane["noise"] for plane in record["planes"]] == pytest.approx([0.01, 0.02, 0, 0.03, 0.04, 0.05])
    assert (record["planes"][3]["place"], record["planes"][3]["warnings"]) == ({"Z": 1, "C": 1}, ["call 3"])
    assert (record["noise"], record["tiles"], record["iterations"]) == (0.05, 5, 8)
    for line in ("note: a.tif: 5 planes: seen", "note: a.tif: Z=1 C=0: no pixel", "warning: a.tif: Z=2 C=1: call 5"):
        assert f"costa: {line}" in error


@pytest.mark.parametrize("scale", [1, 2])
def test_nan_and_infinity_are_not_measured_and_stay(cli, solved, scale):
    image = np.where(HOLE, np.nan, 20.0 * GREY)
    image[0, :2] = np.inf, -np.inf
    np.save("a.npy", image)
    assert cli("restore", "a.npy", "-o", "b.npy", "--scale", scale)[0] == 0
    plane = solved[0][0]
    assert np.array_equal(plane.y[0, 0].isnan(), ~np.isfinite(image)) and plane.ceiling is None
    assert plane.y.nan_to_num().max() == 1
    np.testing.assert_allclose(np.load("b.npy"), (image / 2).repeat(scale, 0).repeat(scale, 1), rtol=1e-6)


def test_a_maps_no_data_value_is_not_measured_and_stays(cli, solved):
    tifffile.imwrite("a.tif", np.where(HOLE, -9999, 2 * GREY.astype(np.int16)), extratags=[(42113, 2, 0, "-9999")])
    cli("restore", "a.tif", "-o", "b.tif")
    assert np.array_equal(solved[0][0].y[0, 0].isnan(), HOLE) and solved[0][0].ceiling > 50
    assert np.array_equal(tifffile.imread("b.tif"), np.where(HOLE, -9999, GREY.astype(np.int16)))


def test_transparent_pixels_are_not_measured_and_keep_their_colour(cli, solved):
    alpha = np.where(HOLE, 0, GREY)
    Image.fromarray(np.dstack([GREY // 2 * 2] * 3 + [alpha])).save("a.png")
    cli("restore", "a.png", "-o", "b.png")
    plane, result = solved[0][0], np.asarray(Image.open("b.png"))
    assert np.array_equal(plane.measured[0, 0], ~HOLE) and (plane.ceiling, plane.y.shape[1]) == (1, 3)
    assert np.array_equal(result[..., 3], alpha) and np.array_equal(result[..., 1], GREY // 2 * (1 + HOLE))


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("m.npy", ~HOLE),
        ("m.npy", np.where(HOLE, np.nan, 0.2)[None, None]),
        ("m.png", ~HOLE),
        ("m.jpg", 255 * np.uint8(~HOLE)),
        ("m.tif", np.dstack([np.uint8(~HOLE), 0 * GREY, 0 * GREY])),
        ("m.png", np.dstack([0 * GREY, 255 * np.uint8(~HOLE)])),
    ],
)
def test_a_mask_is_any_picture_or_array_and_its_holes_are_filled(cli, solved, name, mask):
    np.save(name, mask) if name.endswith("npy") else Image.fromarray(mask).save(name)
    Image.fromarray(np.dstack([GREY // 2 * 2] * 3)).save("a.png")
    assert cli("restore", "a.png", "-o", "b.png", "--mask", name)[0] == 0
    assert np.array_equal(solved[0][0].measured[0, 0], ~HOLE)
    assert np.array_equal(np.asarray(Image.open("b.png"))[..., 0], GREY // 2)


@pytest.mark.parametrize(("shape", "axis"), [((12, 16, 3), 2), ((5, 12, 16), 0), ((2, 3, 12, 16), (0, 1))])
def test_a_mask_of_the_images_own_shape_holds_for_each_sample(cli, solved, shape, axis):
    mask = np.random.default_rng(0).random(shape) < 0.8
    np.save("a.npy", np.ones(shape)), np.save("m.npy", mask)
    cli("restore", "a.npy", "-o", "b.npy", "--mask", "m.npy")
    expected = np.moveaxis(mask, 2, 0) if axis == 2 else mask.reshape(-1, 12, 16)
    assert np.array_equal(torch.cat([plane.measured[0] for plane, _ in solved]), expected)


def test_a_mask_with_complex_samples_means_mri(cli):
    np.save("k.npy", np.fft.fftshift(np.fft.fft2(data.shepp_logan_phantom()[::10, ::10], norm="ortho")))
    np.save("m.npy", abs(np.arange(40) - 20) < 12)
    status, out, error = cli("restore", "k.npy", "-o", "x.npy", "--mask", "m.npy", "--iterations", 2, "--json")
    assert status == 0 and json.loads(out)["settings"]["solver"] == "schedule" and "ifftshift" in error
    assert np.corrcoef(np.load("x.npy").ravel(), data.shepp_logan_phantom()[::10, ::10].ravel())[0, 1] > 0.8


def test_a_folder_run_names_every_file_that_it_skips_and_mends_the_kernel_once(cli, solved, tmp_path):
    others = ["in/d.doc", "in/notes", "in/.hidden.png", "in/sub/e.psd"]
    (tmp_path / "in/sub").mkdir(parents=True)
    for name in others:
        (tmp_path / name).touch()
    Image.fromarray(GREY).save("in/a.jfif", "JPEG"), Image.fromarray(GREY).save("in/sub/b.avif")
    np.save("k.npy", 1 - np.pad(np.ones((3, 3)), ((21, 19), (20, 20))))
    status, out, error = cli("restore", "in", "-o", "out", "--kernel", "k.npy", "--json")
    assert status == 0 and all(f"skipped {name}:" in error for name in others)
    assert [Image.open(name).format for name in ("out/a.jfif", "out/sub/b.avif")] == ["JPEG", "AVIF"]
    assert error.count("inverted") == error.count("1.0 pixels up") == 1
    assert solved[0][1].kernel.pattern.shape == (5, 3)
    record = json.loads(out.splitlines()[1])
    assert len(record["kernel_mends"]) == 2 and "off centre" in record["warnings"][0]


@pytest.mark.parametrize("verdict", ["blurred", "sharp", "uneven"])
def test_kernel_auto_restores_only_a_blurred_picture(cli, solved, monkeypatch, tmp_path, verdict):
    finding = Finding(torch.eye(3) / 3 if verdict == "blurred" else torch.ones(1, 1), verdict, 0.3)
    monkeypatch.setattr("costa.blind.estimate.find_blur", lambda *_, **__: finding)
    Image.fromarray(GREY).save("a.jpg")
    status, out, error = cli("restore", "a.jpg", "-o", "b.jpg", "--kernel", "auto", "--save-kernel", "k.txt", "--json")
    assert status == 0 and json.loads(out)["kernel_estimate"] == finding.facts()
    assert f"{'warning' if verdict == 'uneven' else 'note'}: a.jpg: {finding.message}" in error
    np.testing.assert_allclose(read_kernel("k.txt"), finding.kernel)
    unchanged = (tmp_path / "a.jpg").read_bytes() == (tmp_path / "b.jpg").read_bytes()
    assert (unchanged, len(solved)) == ((False, 1) if verdict == "blurred" else (True, 0))
    assert all(blur.kernel.error == 0.3 for _, blur in solved)
    if unchanged:
        assert "left as it is" in cli("restore", "a.jpg", "-o", "b.png", "--kernel", "auto")[1]
        assert np.array_equal(Image.open("b.png"), Image.open("a.jpg"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.npy --iterations 100000000000", "at most 1,000,000"),
        ("a.npy --scale " + "9" * 400, "megapixels"),
        ("a.npy --kernel-size 9", "go with --kernel auto"),
        ("a.npy --kernel auto --scale 2", "deblur first"),
        ("a.npy --kernel auto --save-kernel k.jpg", "must end in"),
        ("a.npy --kernel auto --save-kernel nan.npy", "--overwrite"),
        ("a.npy --kernel auto --save-kernel a.npy --overwrite", "a file of its own"),
        ("a.npy nan.npy --kernel auto --save-kernel k.npy", "takes one input"),
        ("a.npy --mask gone.png", "no such file"),
        ("a.npy --mask turned.npy", "is 12×16, but the image is 16×12"),
        ("a.npy --mask nan.npy", "no measured pixel"),
        ("nan.npy", "no measured pixel"),
    ],
    ids=lambda text: text[:40],
)
def test_what_cannot_be_done_is_refused_before_any_work(cli, solved, tmp_path, arguments, message):
    np.save("a.npy", GREY), np.save("turned.npy", GREY.T), np.save("nan.npy", GREY * np.nan)
    status, _, error = cli("restore", *arguments.split(), "-o", "out.npy")
    assert status == 1 and message in error and not solved and len(list(tmp_path.iterdir())) == 3
