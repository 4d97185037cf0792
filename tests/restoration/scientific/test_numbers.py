"""Sample types, rounding and clipping. The stand-in for the solver doubles each value."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from costa.images.levels import quantise
from costa.images.rounding import spill

RNG = np.random.default_rng(0)
COUNTS = RNG.integers(100, 4000, (24, 28), np.uint16)


def rounded(values, dtype="uint16"):
    return quantise(values.astype(np.float32), np.dtype(dtype), 0, 1, keep_sum=True)


@pytest.mark.parametrize("values", [np.full((50, 70), 0.3), RNG.exponential(0.2, (50, 70)), np.full((50, 70), 7.002)])
def test_rounding_keeps_the_sum_of_the_whole_and_of_each_tile_and_moves_no_value_by_one(values):
    error = rounded(values) - values
    assert abs(error.sum()) <= 0.51 and abs(error[16:32, 16:32].sum()) < 1 and np.abs(error).max() < 1


def test_rounding_is_as_close_as_the_nearest_on_a_picture_and_leaves_whole_numbers():
    values = 255 * RNG.random((64, 64))
    assert (rounded(values, "uint8") - values).std() < 1.01 * (np.rint(values) - values).std()
    assert np.array_equal(rounded(np.full((400, 400), 60_000.004)), np.full((400, 400), 60_000))


def test_what_overflows_fills_the_nearest_pixels_and_keeps_its_sum_and_centre():
    values, closed = np.full((60, 70), 100.0), np.zeros((60, 70), bool)
    values[30, 30], values[0, 69], values[50, 10], values[50, 13], closed[1, 69] = 3e5, 9e3, 2e4, 2e4, True
    total, rows = values.sum(), np.arange(15, 46)
    assert spill(values, 1000, closed, np.zeros_like(closed)) == 4
    assert values.max() <= 1000 + 1e-9 and values.sum() == pytest.approx(total) and values[1, 69] == 100
    assert np.average(rows, weights=values[15:46, 18:43].sum(1)) == pytest.approx(30) and values[30, 42] == 100


def test_a_star_that_was_saturated_does_not_grow_by_flux_that_was_guessed():
    values, saturated = np.full((20, 40), 100.0), np.zeros((20, 40), bool)
    values[10, 10], values[10, 11], values[10, 30], saturated[10, 10] = 3e4, 2e3, 5e3, True
    assert spill(values, 1000, np.zeros_like(saturated), saturated) == 1
    assert (values[:, :20] > 100).sum() == 2 and (values[:, 20:] > 100).sum() > 4


def test_clipping_is_named_and_float32_holds_the_counts(restore):
    bright = COUNTS.copy()
    bright[5, 5] = 50_000
    tifffile.imwrite("a.tif", bright), tifffile.imwrite("dim.tif", COUNTS)
    assert "--dtype float32" in restore("a.tif -o b.tif")["warnings"][0] and not restore("dim.tif -o d.tif")["warnings"]
    assert not restore("a.tif -o c.tif --dtype float32")["warnings"]
    np.testing.assert_allclose(tifffile.imread("c.tif"), 2.0 * bright, rtol=1e-6)


def test_numbers_stay_unless_the_top_of_the_range_means_white(restore):
    picture = np.dstack([COUNTS // 40] * 3 + [255 * (COUNTS > 500)]).astype(np.uint8)
    Image.fromarray(picture[..., 0]).save("a.png"), Image.fromarray(picture).save("alpha.png")
    np.save("a.npy", picture[..., 0] / 255)
    restore("a.png -o b.tif --dtype uint16"), restore("a.png -o b.png --dtype uint16")
    restore("a.npy -o c.tif --dtype uint8"), restore("alpha.png -o d.tif --dtype uint16")
    doubled = 2 * picture[..., 0].astype(int)
    assert np.array_equal(tifffile.imread("b.tif"), doubled) and np.array_equal(Image.open("b.png"), 257 * doubled)
    assert np.array_equal(tifffile.imread("c.tif"), doubled)
    assert np.array_equal(tifffile.imread("d.tif")[..., 3], 65535 * (COUNTS > 500))


def test_a_type_that_cannot_hold_the_file_is_refused(cli, solved):
    np.save("a.npy", np.where(COUNTS > 500, COUNTS, np.nan)), Image.fromarray(COUNTS).save("a.png")
    assert "missing pixels" in cli("restore", "a.npy", "-o", "b.npy", "--dtype", "uint16")[2]
    assert "cannot keep float32" in cli("restore", "a.png", "-o", "b.png", "--dtype", "float32")[2] and not solved


def test_a_mask_that_hides_nearly_everything_is_probably_inverted(restore):
    np.save("a.npy", COUNTS), np.save("few.npy", COUNTS > 3800), np.save("half.npy", COUNTS > 2000)
    assert "inverted" in restore("a.npy -o b.npy --mask few.npy")["warnings"][0]
    assert not restore("a.npy -o c.npy --mask half.npy")["warnings"]
