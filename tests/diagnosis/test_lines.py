import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, draw

from costa.diagnosis.unmeasured import without_defects, without_hot_voxels
from costa.measurement.measurement import Cause, Measurement
from costa.operators.convolution.operator import no_blur
from costa.operators.kernels.generated import load_kernel


def sky(std=1.6, background=100, seed=0):
    rng = np.random.default_rng(seed)
    stars = (rng.random((128, 128)) > 0.995) * 10 ** rng.uniform(2.5, 5.5, (128, 128))
    galaxy = 600 * np.exp(-np.hypot(*(np.indices((128, 128)) - 70)) / 12)
    return rng.poisson(ndimage.gaussian_filter(stars + galaxy, std) + background).astype(float)


def left_out(image, spec="gaussian:1.6"):
    y = torch.from_numpy(image / np.abs(image).max()).float()[None, None]
    m = without_defects(Measurement(y, no_blur(y)), load_kernel(spec), 1)
    return np.zeros(image.shape, bool) if m.measured is None else ~m.measured[0, 0].numpy(), m.left_out


@pytest.mark.parametrize("spec", ["gaussian:1.6", "moffat:3.5,3"])
@pytest.mark.parametrize(("width", "charge"), [(1, 500), (1, 5000), (2, 5000), (3, 5000)])
def test_tracks_are_found_at_any_angle(spec, width, charge):
    tracks = np.zeros((128, 128), bool)
    for ends in ((10, 10, 10, 25), (20, 100, 45, 100), (90, 15, 110, 35), (100, 110, 120, 102), (30, 40, 32, 44)):
        tracks[draw.line(*ends)] = True
    tracks = ndimage.binary_dilation(tracks, np.ones((width, width)) if width < 3 else None)
    found, causes = left_out(sky() + tracks * charge * np.random.default_rng(1).uniform(0.6, 1.4, tracks.shape), spec)
    assert found[tracks & (sky() < 200)].mean() > 0.97 and Cause.TRACK in causes
    assert not found[~ndimage.binary_dilation(tracks, iterations=4)].any()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("place", "fault"),
    [
        (np.s_[:, 40], lambda column: 0),
        (np.s_[:, 40:43], lambda column: 0),
        (np.s_[70:, 100], lambda column: 0),
        (np.s_[:, 20], lambda column: column + 150),
        (np.s_[:, 20], lambda column: 100),
    ],
    ids=["dead", "three", "part", "hot", "stuck at the sky"],
)
def test_bad_columns_and_rows_are_found(place, fault, turned):
    image, bad = sky(), np.zeros((128, 128), bool)
    image[place], bad[place] = fault(image[place]), True
    found, causes = left_out(image.T.copy() if turned else image)
    found = found.T if turned else found
    assert found[bad].mean() > 0.95 and found[~bad].sum() < 10 and Cause.BAD_COLUMN in causes


@pytest.mark.parametrize(("std", "background"), [(0.7, 100), (1.6, 100), (1.6, 0.05), (3, 1e4)])
def test_stars_and_a_satellites_trail_came_through_the_blur(std, background):
    trail = np.zeros((128, 128))
    trail[draw.line(0, 10, 127, 90)], trail[:, 110] = 3000, 2000
    _, causes = left_out(sky(std, background) + np.random.default_rng(0).poisson(ndimage.gaussian_filter(trail, std)))
    assert not {Cause.TRACK, Cause.BAD_COLUMN} & set(causes)


def test_a_star_with_a_core_of_one_pixel_is_no_hot_pixel():
    stars = np.zeros((128, 128))
    stars[10::20, 10::20] = 1e5
    light = 0.2 * stars + ndimage.gaussian_filter(0.8 * stars, 1.3)
    assert not left_out(np.random.default_rng(0).poisson(light + 100).astype(float))[1]


@pytest.mark.parametrize("name", ["camera", "text", "page", "brick", "checkerboard"])
def test_a_picture_that_is_sharper_than_its_kernel_keeps_its_lines(name):
    assert not {Cause.TRACK, Cause.BAD_COLUMN} & set(left_out(getattr(data, name)()[:256, -300:].astype(float))[1])


def test_the_highlights_of_a_sharp_picture_of_sixteen_bits_are_no_tracks():
    deep = 256 * data.camera()[250:, 150:400].astype(float) + np.random.default_rng(0).integers(256, size=(262, 250))
    assert not {Cause.TRACK, Cause.BAD_COLUMN} & set(left_out(deep)[1])


def test_a_cameras_hot_pixel_is_found_in_every_plane_of_a_volume_and_no_spot_is():
    y = torch.from_numpy(np.stack([sky(1.2, seed=seed) for seed in range(3)]) / 1e5).float()[None, None]
    y[..., 3, 5] += 0.02
    m = without_hot_voxels(Measurement(y, no_blur(y)), load_kernel("gaussian:1,1.2,1.2"), 1)
    assert (~m.measured[0, 0]).nonzero().tolist() == [[plane, 3, 5] for plane in range(3)]
