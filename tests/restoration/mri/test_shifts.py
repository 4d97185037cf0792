import numpy as np
import pytest
from numpy.fft import fft2, fftshift, ifftshift
from skimage import data

from costa.diagnosis.kspace_shifts import put_right
from costa.restoration.files.options import Options

ROWS, COLUMNS = np.mgrid[:64, :96]
IMAGES = {
    "head": data.shepp_logan_phantom()[::5, ::5],
    "odd sizes": data.shepp_logan_phantom()[:395:5, :385:5],
    "two legs": 1.0 * ((np.hypot(ROWS - 32, COLUMNS - 24) < 18) | (np.hypot(ROWS - 32, COLUMNS - 72) < 18)),
    "a full frame": data.camera()[::4, ::4] / 255,
}


@pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES)
@pytest.mark.parametrize(
    ("image_shifted", "kspace_shifted"), [((0, 1), (0, 1)), ((), (0, 1)), ((0, 1), ()), ((), ()), ((0,), (0,))]
)
def test_any_convention_of_shifts_gives_the_same_kspace(image, image_shifted, kspace_shifted):
    if image_shifted and not kspace_shifted and image is IMAGES["a full frame"]:
        image = np.pad(image, 12)  # Only an empty border tells this convention from the one with no shift.
    width = image.shape[1]
    lines = (np.random.default_rng(0).random(width) < 0.35) | (abs(np.arange(width) - width // 2) < 5)
    mask = np.broadcast_to(lines, image.shape)

    def shifted(shift, array, axes):
        return shift(array, axes) if axes else array

    given_mask = shifted(fftshift, ifftshift(mask), kspace_shifted)
    given = shifted(fftshift, fft2(shifted(ifftshift, image, image_shifted)), kspace_shifted) * given_mask
    result = put_right(given, given_mask)
    np.testing.assert_allclose(result.samples, fftshift(fft2(ifftshift(image))) * mask, atol=1e-8)
    assert np.array_equal(result.mask, mask) and not result.warnings
    assert bool(result.notes) == (image_shifted + kspace_shifted != (0, 1, 0, 1))


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "expected"),
    [
        ((16, 16), "c8", {}, True),
        ((1, 2, 16, 16), "f4", {}, True),
        ((16, 16, 2), "f4", {}, True),
        ((16, 16, 2), "f4", {"kernel": "disc:2"}, False),
        ((16, 16), "f4", {}, False),
        ((16, 16, 2), "f4", {"mask": None}, False),
    ],
)
def test_a_mask_implies_mri_only_for_what_can_be_kspace(tmp_path, shape, dtype, options, expected):
    np.save(tmp_path / "a.npy", np.ones(shape, dtype))
    assert Options(**{"mask": tmp_path / "mask.npy"} | options).is_kspace(tmp_path / "a.npy") == expected
