"""What a FITS file says of its pixels is used, and stays true. The stand-in for the solver doubles each value."""

import numpy as np
import pytest

import costa
from costa.operators.kernels.generated import gaussian

fits = pytest.importorskip("astropy.io.fits")
wcs = pytest.importorskip("astropy.wcs")
SKY = np.random.default_rng(0).uniform(500, 4000, (20, 24)).astype(np.float32)
BAD = SKY > 3800
TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 3, "CRPIX2": 6.5, "CRVAL1": 10.0, "CRVAL2": 20.0}


def save(name, *units, **cards):
    images = [fits.ImageHDU(data, fits.Header(own), name=unit) for unit, data, own in ((*u, {})[:3] for u in units)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *images]).writeto(name)


@pytest.mark.parametrize(
    "errors",
    [("ERR", SKY**0.5), ("VAR", SKY), ("IVAR", 1 / SKY), ("UNCERT", SKY, {"UTYPE": "VarianceUncertainty"})],
    ids=lambda errors: errors[0],
)
def test_errors_and_flags_reach_the_solver(restore, solved, errors):
    save("a.fits", ("SCI", SKY), errors, ("DQ", 4096 * BAD.astype(np.int16)))
    restore("a.fits -o b.fits")
    np.testing.assert_allclose(solved[0].variance / solved[0].y ** 2, 1 / SKY[None, None], rtol=1e-5)
    assert np.array_equal(solved[0].measured[0, 0], ~BAD)


def test_each_chip_has_its_own_flags_and_only_faults_count(restore, solved):
    flags = BAD.astype(np.int32)
    save("a.fits", ("SCI", SKY), ("DQ", flags), ("SCI", SKY), ("DQ", flags[::-1]))
    save("webb.fits", ("SCI", SKY), ("DQ", flags + 4), TELESCOP="JWST")
    save("rubin.fits", ("IMAGE", SKY), ("MASK", 8 * flags + 32, {"MP_CR": 3}))
    save("good.fits", ("SCI", SKY), ("MASK", 1 - flags), ("ERR", 0 * SKY))
    records = [restore(f"{name}.fits -o out-{name}.fits") for name in ("a", "webb", "rubin", "good")]
    for m, bad in zip(solved, (BAD, BAD[::-1], BAD, BAD), strict=False):
        assert np.array_equal(m.measured[0, 0], ~bad)
    assert solved[4].measured is solved[4].variance is None and "most pixels" in records[3]["warnings"][0]


@pytest.mark.parametrize("scale", [2, 1.5])
@pytest.mark.parametrize(
    ("unit", "summed"),
    [("Jy/pixel", 1), ("ELECTRONS/S", 1), ("nanomaggy", 1), ("DNs", 1), ("MJy/sr", 0), ("Jy/beam", 0), ("K", 0)],
)
def test_the_flux_of_an_aperture_and_its_error_stay_under_scale(restore, scale, unit, summed):
    save("a.fits", ("SCI", SKY, {"BUNIT": unit}), ("ERR", SKY**0.5), ("VAR", SKY), ("DQ", BAD.astype(np.uint16)))
    restore(f"a.fits -o b.fits --scale {scale}")
    area = 1 if summed else 1 / scale**2
    with fits.open("b.fits") as units:
        assert len({unit.shape for unit in units[1:]}) == 1 and set(np.unique(units["DQ"].data)) == {0, 1}
        assert area * units["SCI"].data.sum() == pytest.approx(2 * SKY.sum(), rel=0.01)
        for variance in (units["ERR"].data ** 2, units["VAR"].data):
            assert area**2 * variance.sum() == pytest.approx(SKY.sum(), rel=0.03)


def plate():
    cards = {"PLTRAH": 5, "PLTRAM": 30, "PLTRAS": 1.0, "PLTDECSN": "-", "PLTDECD": 5, "PLTDECM": 2, "PLTDECS": 3.0}
    cards |= {"CNPIX1": 6001, "CNPIX2": 9000, "XPIXELSZ": 25.28, "YPIXELSZ": 25.28, "PLTSCALE": 67.2}
    cards |= {f"PPO{n}": 177500.0 * (n % 3 == 0) for n in range(1, 7)}
    return cards | {f"AMD{a}{n}": {1: 67.2, 2: 0.1, 3: -90, 4: 1e-4}.get(n, 0.0) for a in "XY" for n in range(1, 21)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("flags", ["--scale 2", "--scale 2 --sampling corner", "--scale 1.33"])
@pytest.mark.parametrize(
    "cards",
    [
        plate(),
        TAN | {"CD001001": -1e-3, "CD001002": 2e-4, "CD002001": 1e-4, "CD002002": 1e-3},
        TAN | {"CDELT1": -1e-3, "CDELT2": 1e-3, "CROTA2": 30},
        TAN | {"CDELT1": -1e-3, "CDELT2": 1e-3, "PC1_2": 0.3, "PC3_1": 0.5, "PC1_3": 0.2, "CDELT3": 2, "CRPIX3": 5},
    ],
    ids=["plate", "old matrix", "rotation", "third axis"],
)
def test_every_pixel_keeps_its_place_on_the_sky(restore, cards, flags):
    cube = "PC3_1" in cards
    fits.writeto("a.fits", SKY[None] if cube else SKY, fits.Header(cards))
    restore(f"a.fits -o b.fits {flags}")
    old, new = (fits.getheader(name) for name in ("a.fits", "b.fits"))
    zoom = np.array([new["NAXIS1"] / 24, new["NAXIS2"] / 20, 1])[: 2 + cube]
    pixels = np.array([[0, 0, 0], [23, 8, 0], [2, 19, 0]])[:, : 2 + cube]
    moved = zoom * pixels + (0 if "corner" in flags else (zoom - 1) / 2)
    expected = wcs.WCS(old).all_pix2world(pixels, 0)
    np.testing.assert_allclose(wcs.WCS(new).all_pix2world(moved, 0), expected, atol=1e-8, rtol=0)
    assert 0 < np.ptp(expected[:, 1]) < 0.1


def test_sections_sums_and_history_are_true_in_a_gzipped_file(restore):
    unit = fits.PrimaryHDU(SKY, fits.Header({"DATASEC": "[3:24,20:1]", "CCDSEC": "[1:22,1:20]", "LTV1": 2.0}))
    unit.add_datasum()
    unit.writeto("a.fits.gz")
    restore("a.fits.gz -o b.fits.gz --scale 2 --kernel moffat:3,2.5")
    with fits.open("b.fits.gz") as units:
        header, history = units[0].header, " ".join(units[0].header["HISTORY"])
        assert units[0].verify_datasum() == 1 and (header["DATASEC"], header["CCDSEC"]) == (
            "[5:48,40:1]",
            "[1:22,1:20]",
        )
        assert (header["LTV1"], header["LTM1_1"]) == (3.5, 2)
        assert f"costa {costa.__version__}" in history and "--kernel moffat:3,2.5 --scale 2" in history


@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_blanks_stay_missing_in_a_new_type(restore, dtype):
    unit = fits.PrimaryHDU(np.where(BAD, 0, SKY).astype(np.uint16))
    unit.header["BLANK"] = -32768
    unit.writeto("a.fits")
    restore(f"a.fits -o b.fits --dtype {dtype}")
    np.testing.assert_allclose(fits.getdata("b.fits"), np.where(BAD, np.nan, 2 * np.floor(SKY)), rtol=1e-6)


@pytest.mark.parametrize(
    ("spec", "image", "psf"),
    [
        ("k.fits", {}, {"OVERSAMP": 4}),
        ("k.fits", {"PIXELSCL": 0.06}, {"PIXELSCL": 0.015, "OVERSAMP": 2}),
        ("k.fits", TAN | {"CD1_2": 1 / 3000, "CD2_1": 1 / 3000}, {"SECPIX": 0.3}),
        ("k.fits:det_samp", {}, {"OVERSAMP": 4}),
        ("k.fits[DET_SAMP]", {}, {}),
        ("k.fits:2", {}, {}),
    ],
)
def test_an_oversampled_psf_comes_to_the_images_pixels(restore, solved, spec, image, psf):
    fine = np.pad(gaussian(5, 61).numpy(), ((0, 1), (0, 1)))
    fine = (fine[1:, 1:] + fine[:-1, 1:] + fine[1:, :-1] + fine[:-1, :-1])[:60, :60] / 4  # centred between taps
    binned = fine.reshape(15, 4, 15, 4).sum((1, 3))
    fits.writeto("a.fits", SKY, fits.Header(image)), save("k.fits", ("OVERSAMP", fine, psf), ("DET_SAMP", binned))
    assert not restore(f"a.fits -o b.fits --kernel {spec}")["warnings"]
    np.testing.assert_allclose(solved[0].operator.kernel.pattern, binned, atol=1e-6)


def test_an_unknown_unit_is_answered_with_the_list(cli, solved):
    fits.writeto("a.fits", SKY), save("k.fits", ("FINE", SKY), ("COARSE", SKY))
    assert "1 = FINE, 2 = COARSE" in cli("restore", "a.fits", "-o", "b.fits", "--kernel", "k.fits:PSF")[2]
