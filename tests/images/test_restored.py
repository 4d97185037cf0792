"""From the command: outlines, odd factors, holes, and where the samples sit."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw


@pytest.fixture
def restore(cli, tmp_path):
    def call(source, output, *flags):
        status, _, errors = cli("restore", tmp_path / source, "-o", tmp_path / output, *flags)
        assert status == 0, errors
        return tmp_path / output

    return call


@pytest.fixture
def portrait(photo):
    return Image.fromarray(photo[0].permute(1, 2, 0).mul(255).round().byte().numpy())


def error(image, truth):
    return np.mean((np.array(image, float) - np.array(truth)) ** 2)


def test_an_outline_is_enlarged_better_than_by_bicubic_and_without_haze(tmp_path, restore, portrait):
    outline = Image.new("L", (384, 384))
    ImageDraw.Draw(outline).regular_polygon((192, 192, 140), 5, 10, fill=255)
    outline, small = outline.reduce(4), portrait.resize((32, 32))
    small.putalpha(outline.resize((32, 32)))
    small.save(tmp_path / "a.png")
    alpha = Image.open(restore("a.png", "b.png", "--scale", 3)).getchannel("A")
    assert error(alpha, outline) < 0.5 * error(small.getchannel("A").resize((96, 96)), outline)
    assert not np.array(alpha)[:4].any() and (np.array(alpha)[40:56, 40:56] == 255).all()


def test_any_factor_covers_the_same_field(tmp_path, restore, portrait):
    array = np.array(portrait.convert("L").crop((0, 0, 33, 27)), np.float32) / 255
    array[:6, :6] = -3.4e38
    tifffile.imwrite(tmp_path / "a.tif", array, ome=True, metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 3})
    result = tifffile.imread(output := restore("a.tif", "b.tif", "--scale", 1.5))
    pixels = tifffile.xml2dict(tifffile.tiffcomment(output))["OME"]["Image"]["Pixels"]
    assert result.shape == (pixels["SizeY"], pixels["SizeX"]) == (40, 50)
    assert (40 * pixels["PhysicalSizeY"], 50 * pixels["PhysicalSizeX"]) == pytest.approx((81, 66))
    assert (result[:9, :9] == array[0, 0]).all() and (np.abs(result) < 1.2).sum() == result.size - 81


@pytest.mark.parametrize("scale", [2, 3])
@pytest.mark.parametrize("boundary", ["auto", "circular"])
def test_sampling_puts_a_spot_in_the_middle_of_its_cell_or_on_its_corner(tmp_path, restore, scale, boundary):
    profile = np.exp(-((np.arange(16) - 8) ** 2) / 6)
    np.save(tmp_path / "a.npy", np.outer(profile, profile).astype(np.float32))
    for sampling, middle in (("corner", 8 * scale), ("centre", 8 * scale + (scale - 1) / 2)):
        flags = "--scale", scale, "--boundary", boundary, "--sampling", sampling
        weights = np.load(restore("a.npy", f"{sampling}.npy", *flags)).clip(0.05).sum(0) - 0.05 * 16 * scale
        assert np.average(np.arange(16 * scale), weights=weights) == pytest.approx(middle, abs=0.1)


def test_a_folder_of_dicom_slices_stays_one_series(tmp_path, restore, portrait):
    pydicom = pytest.importorskip("pydicom")
    (tmp_path / "in").mkdir()
    for number in (1, 2):
        data = pydicom.Dataset()
        data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
        noise = np.random.default_rng(0).integers(0, 30 * number, (32, 32))
        data.set_pixel_data((noise + np.array(portrait)[:32, :32, 0]).astype(np.uint16), "MONOCHROME2", 12)
        data.save_as(tmp_path / f"in/IM{number}", enforce_file_format=True)
    first, second = map(pydicom.dcmread, restore("in", "out").iterdir())
    assert first.SeriesInstanceUID == second.SeriesInstanceUID != "1.2.3"
