"""Scientific files come back with their axes, their channels and their calibration."""

import re
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from costa.datasets.pictures import load_picture
from costa.errors import CostaError
from costa.images.reading import check_size, read_samples, read_stack
from costa.images.stack import Frame, Stack
from costa.images.writing import check_stack_writable, write_stack

RNG = np.random.default_rng(0)


def counts(*shape, dtype=np.uint16):
    return RNG.integers(0, 250, shape).astype(dtype)


def copy(source, output, scale=1, centred=True):
    """What restoring does, with each pixel repeated in place of the solver."""
    stack = read_stack(source)
    check_stack_writable(stack, output, scale)
    frames = [
        Frame(frame.samples.repeat(scale, 0).repeat(scale, 1), frame.metadata.enlarged(scale, centred))
        for frame in stack.frames
    ]
    return stack, write_stack(Stack(frames, stack.arrangement), output)


def enlarged(array, axes, scale):
    return array.repeat(scale, axes.index("Y")).repeat(scale, axes.index("X"))


GREY = {"photometric": "minisblack"}


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize(
    ("shape", "axes", "options", "planes"),
    [
        ((2, 9, 11), "SYX", {"planarconfig": "separate", **GREY}, 2),
        ((9, 11, 3), "YXS", {"planarconfig": "contig", **GREY}, 3),
        ((9, 11, 5), "YXS", {"photometric": "rgb", "planarconfig": "contig", "extrasamples": [2, 0]}, 2),
        ((3, 9, 11), "SYX", {"photometric": "rgb", "planarconfig": "separate"}, 1),
        ((4, 9, 11), "SYX", {"photometric": "rgb", "planarconfig": "separate"}, 4),
        ((9, 11, 2), "YXS", {}, 2),
        ((5, 9, 11), "IYX", {"metadata": None, "byteorder": ">", "compression": "lzw"}, 5),
        ((2, 1, 5, 9, 11), "QQQYX", {"bigtiff": True}, 10),
        ((5, 9, 11), "QYX", {"truncate": True}, 5),
        ((5, 9, 11), "ZYX", {"volumetric": True, "tile": (16, 16)}, 5),
        ((2, 3, 4, 9, 11), "TZCYX", {"imagej": True, "metadata": {"axes": "TZCYX"}}, 24),
        ((3, 2, 9, 11), "ZCYX", {"imagej": True, "truncate": True, "byteorder": ">"}, 6),
        ((3, 2, 9, 11), "CZYX", {"ome": True, "metadata": {"axes": "CZYX"}, **GREY}, 6),
        ((2, 9, 11, 3), "TYXS", {"ome": True, "metadata": {"axes": "TYXS"}, "photometric": "rgb"}, 2),
    ],
)
def test_a_tiff_keeps_its_axes(tmp_path, shape, axes, options, planes, scale):
    array = counts(*shape)
    tifffile.imwrite(tmp_path / "a.tif", array, **options)
    stack, _ = copy(tmp_path / "a.tif", tmp_path / "b.tif", scale)
    assert len(stack.planes) == planes
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), enlarged(array, axes, scale), strict=True)
        if "imagej" in options or "ome" in options:
            assert tiff.series[0].axes == axes
    assert len(read_stack(tmp_path / "b.tif").planes) == planes


def test_imagej_keeps_its_calibration_labels_and_contiguous_planes(tmp_path):
    facts = {"axes": "ZCYX", "unit": "um", "spacing": 0.3, "xorigin": 4.5, "Labels": list("abcdef"), "Info": "40× oil"}
    options = {"imagej": True, "resolution": (1 / 0.11, 1 / 0.12), "byteorder": ">"}
    tifffile.imwrite(tmp_path / "a.tif", counts(3, 2, 9, 11), metadata=facts, **options)
    copy(tmp_path / "a.tif", tmp_path / "b.tif", 2)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        del facts["axes"]
        assert {key: tiff.imagej_metadata[key] for key in facts} == facts | {"xorigin": 9}
        assert tiff.pages[0].resolution == pytest.approx((2 / 0.11, 2 / 0.12))
        assert tiff.series[0].dataoffset is not None
    assert "pixel size" in copy(tmp_path / "a.tif", tmp_path / "b.npy")[1][0]
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), tifffile.imread(tmp_path / "a.tif"), strict=True)


def test_a_look_up_table_does_not_turn_counts_into_colours(tmp_path):
    array, ramp = counts(9, 11, dtype=np.uint8), np.arange(256, dtype=np.uint16) * 257
    table = np.stack([0 * ramp, ramp, ramp[::-1]])
    tifffile.imwrite(tmp_path / "a.tif", array, imagej=True, colormap=table)
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), array, strict=True)
        np.testing.assert_array_equal(tiff.pages[0].colormap, table)
    assert read_samples(tmp_path / "a.tif")[0].shape == (9, 11, 3)
    tifffile.imwrite(tmp_path / "indexed.tif", array, imagej=True, colormap=RNG.permuted(table, axis=1))
    assert read_stack(tmp_path / "indexed.tif").frames[0].metadata.channels == "RGB"


def test_ome_keeps_each_series_with_its_pixel_size_and_names(tmp_path):
    arrays = counts(2, 16, 20), counts(9, 11, dtype=np.float32)
    sizes = {"PhysicalSizeX": 0.2, "PhysicalSizeXUnit": "µm", "PhysicalSizeY": 0.4, "PhysicalSizeZ": 1.5}
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as tiff:
        tiff.write(arrays[0], subifds=1, metadata={"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}, **sizes})
        tiff.write(arrays[0][:, ::2, ::2], subfiletype=1)
        tiff.write(arrays[1])
    stack, _ = copy(tmp_path / "a.tif", tmp_path / "b.tif", 2)
    assert "reduced copies" in stack.arrangement.notes[0]
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        for series, array in zip(tiff.series, arrays, strict=True):
            np.testing.assert_array_equal(series.asarray(), array.repeat(2, -1).repeat(2, -2), strict=True)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"][0]["Pixels"]
    assert {key: pixels[key] for key in sizes} == sizes | {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2}
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "GFP"]
    with pytest.raises(CostaError, match=r"different sizes or types; use \.tif$"):
        check_stack_writable(stack, tmp_path / "b.npy")


def test_each_file_of_an_ome_set_is_read_alone_and_points_to_itself(tmp_path):
    blocks = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="1"><UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in range(2)
    )
    arrays = counts(2, 9, 11)
    for n, array in enumerate(arrays):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{n}"><Image ID="Image:0"><Pixels DimensionOrder="XYCZT" '
            f'Type="uint16" SizeX="11" SizeY="9" SizeC="2" SizeZ="1" SizeT="1">{blocks}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{n}.ome.tif", array, description=xml, metadata=None)
    for n in range(2):
        stack, _ = copy(tmp_path / f"{n}.ome.tif", tmp_path / f"out/{n}.ome.tif", 2)
        assert len(stack.planes) == 1
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/0.ome.tif"), enlarged(arrays, "CYX", 2))
    copy(tmp_path / "0.ome.tif", tmp_path / "new.ome.tif")
    assert re.findall(r'FileName="(.*?)"', tifffile.tiffcomment(tmp_path / "new.ome.tif")) == [
        "new.ome.tif",
        "1.ome.tif",
    ]


def test_a_map_keeps_its_place(tmp_path):
    tags = [(33550, 12, 3, (30, 30, 0)), (33922, 12, 6, (1, 2, 0, 5e5, 4e6, 0)), (42113, 2, 0, "-9999")]
    tifffile.imwrite(tmp_path / "a.tif", counts(9, 11, dtype=np.float32), extratags=tags)
    stack, _ = copy(tmp_path / "a.tif", tmp_path / "b.tif", 3)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        values = [tiff.pages[0].tags[code].value for code, *_ in tags]
    assert values == [(10, 10, 0), (3, 6, 0, 5e5, 4e6, 0), "-9999"] and stack.frames[0].metadata.blank == -9999


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {}, {"compression": "zlib", "metadata": None}])
def test_a_stack_that_was_cut_short_never_passes_for_a_whole_one(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, counts(6, 32, 32), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(CostaError, match=r"a\.tif: .*truncated"):
        read_stack(path)


@pytest.mark.parametrize(
    ("shape", "channels", "frames"),
    [
        ((2, 9, 11), "LA", 1),
        ((9, 11, 4), "RGBA", 1),
        ((1, 2, 9, 11), "L", 2),
        ((6, 9, 11), "L", 6),
        ((20, 24, 6), "LLLLLL", 1),
        ((5, 9, 11, 3), "RGB", 5),
        ((5, 9, 11, 2), "LL", 5),
    ],
)
def test_arrays_of_any_shape_come_back_as_they_were(tmp_path, shape, channels, frames):
    np.save(tmp_path / "a.npy", array := counts(*shape))
    stack, _ = copy(tmp_path / "a.npy", tmp_path / "b.npy")
    assert (stack.frames[0].metadata.channels, len(stack.frames)) == (channels, frames)
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), array, strict=True)
    if "A" not in channels:
        copy(tmp_path / "a.npy", tmp_path / "b.tif")
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), array, strict=True)
        with pytest.raises(CostaError, match=r"planes; use \.tif or \.npy"):
            check_stack_writable(stack, tmp_path / "b.png")


def test_the_limits_for_a_stack_come_from_the_header(tmp_path):
    for shape, message in (((300, 2000, 2000), "stack is 1000 megapixels"), ((10**12, 8, 8), "limit is 100000")):
        with (tmp_path / "a.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
        with pytest.raises(CostaError, match=message):
            check_size(tmp_path / "a.npy", 1)


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_a_fax_reads_as_it_looks(tmp_path, compression):
    page = counts(40, 50) > 60
    Image.fromarray(page).save(tmp_path / "a.tif", compression=compression)
    np.testing.assert_array_equal(load_picture(tmp_path / "a.tif")[0, 0], page)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_plain_ycbcr_reads_as_the_same_picture_in_rgb(tmp_path, orientation):
    image = Image.fromarray(counts(9, 11, 3, dtype=np.uint8))
    tags = [(274, 3, 1, orientation)]
    tifffile.imwrite(tmp_path / "rgb.tif", np.asarray(image), extratags=tags)
    tifffile.imwrite(tmp_path / "a.tif", np.asarray(image.convert("YCbCr")), photometric="ycbcr", extratags=tags)
    np.testing.assert_allclose(*(load_picture(tmp_path / name) for name in ("a.tif", "rgb.tif")), atol=0.02)


def test_a_last_strip_with_rows_to_spare_is_read_in_full_depth(tmp_path):
    array = counts(24, 11, 3) * 250
    tifffile.imwrite(tmp_path / "a.tif", array, compression="zlib", rowsperstrip=8, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as tiff:
        tiff.filehandle.seek(tiff.pages[0].tags["ImageLength"].valueoffset)
        tiff.filehandle.write(struct.pack("<H", 19))
    np.testing.assert_array_equal(read_stack(tmp_path / "a.tif").frames[0].samples, array[:19], strict=True)


def test_libtiffs_own_samples_read_as_pillow_reads_them(real_data):
    if not (paths := sorted(real_data.glob("tiff/*"))):
        pytest.skip("COSTA_DATA has no folder of TIFF files")
    for path in paths:
        with Image.open(path) as image:
            expected = np.atleast_3d(image.convert("L" if image.mode == "1" else image.mode))
        np.testing.assert_array_equal(read_stack(path).frames[0].samples, expected, strict=True)


@pytest.fixture
def fits():
    return pytest.importorskip("astropy.io.fits")


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32", "float32", "float64"])
@pytest.mark.parametrize("shape", [(9, 11), (1, 3, 9, 11)])
def test_fits_keeps_its_type_shape_and_header(tmp_path, fits, dtype, shape):
    array = counts(*shape, dtype=dtype)
    unit = fits.PrimaryHDU(array)
    unit.header["OBJECT"] = "M 31", "a galaxy"
    unit.writeto(tmp_path / "a.fits", checksum=True)
    stack, losses = copy(tmp_path / "a.fits", tmp_path / "b.fits")
    assert not losses and len(stack.planes) == array.size // 99
    with fits.open(tmp_path / "b.fits") as units:
        assert units[0].verify_checksum() == 1
        assert (units[0].header["OBJECT"], units[0].header.comments["OBJECT"]) == ("M 31", "a galaxy")
        assert units[0].data.dtype.name == dtype
        np.testing.assert_array_equal(units[0].data, array)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -1e-3, "CDELT2": 1e-3, "PC1_2": 0.3, "PC2_1": -0.3},
        {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_2": 1e-3, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01, "B_1_1": -0.02},
    ],
)
def test_an_enlarged_fits_image_shows_the_same_sky(tmp_path, fits, cards, centred):
    from astropy.wcs import WCS

    sip = "-SIP" * ("A_ORDER" in cards)
    place = {"CTYPE1": f"RA---TAN{sip}", "CTYPE2": f"DEC--TAN{sip}", "CRPIX1": 3, "CRPIX2": 6.5, "CRVAL1": 10.0}
    fits.writeto(tmp_path / "a.fits", counts(9, 11), fits.Header(place | cards | {"XPIXSZ": 3.9}))
    copy(tmp_path / "a.fits", tmp_path / "b.fits", 3, centred)
    old, new = (fits.getheader(tmp_path / name) for name in ("a.fits", "b.fits"))
    pixels = np.array([[0, 0], [10, 8], [2, 7]])
    expected = WCS(old).all_pix2world(pixels, 0)
    np.testing.assert_allclose(WCS(new).all_pix2world(3 * pixels + centred, 0), expected, atol=1e-10, rtol=0)
    assert new["XPIXSZ"] == pytest.approx(1.3)


def test_fits_models_and_tables_are_kept_and_not_restored(tmp_path, fits):
    array, table = counts(9, 11, dtype=np.int32), np.array([(1, 2.5)], [("id", "i4"), ("flux", "f8")])
    units = [fits.ImageHDU(array + 1, name="MODEL"), fits.CompImageHDU(array, name="SCI"), fits.BinTableHDU(table)]
    fits.HDUList([fits.PrimaryHDU(), *units, fits.ImageHDU(array[:8], name="SCI")]).writeto(tmp_path / "a.fits")
    stack, _ = copy(tmp_path / "a.fits", tmp_path / "b.fits", 2)
    assert "not MODEL" in stack.arrangement.notes[0]
    with fits.open(tmp_path / "b.fits") as result:
        for index, expected in (
            (1, enlarged(array + 1, "YX", 2)),
            (2, enlarged(array, "YX", 2)),
            (4, enlarged(array[:8], "YX", 2)),
        ):
            np.testing.assert_array_equal(result[index].data, expected)
        assert result[3].data["flux"] == [2.5] and result[2].name == "SCI"


def test_scaled_fits_integers_keep_their_unit_and_their_blanks(tmp_path, fits):
    array = counts(9, 11, dtype=np.int16)
    array[2, 3] = -99
    unit = fits.PrimaryHDU(array)
    unit.header.update(BSCALE=0.1, BZERO=7.3, BLANK=-99)
    unit.writeto(tmp_path / "a.fits")
    copy(tmp_path / "a.fits", tmp_path / "b.fits")
    expected = np.where(array == -99, np.nan, 7.3 + 0.1 * array)
    np.testing.assert_allclose(fits.getdata(tmp_path / "b.fits"), expected, rtol=1e-6)


def test_other_files_can_become_fits_and_a_short_one_is_refused(tmp_path, fits):
    np.save(tmp_path / "a.npy", array := counts(90, 110, 3))
    copy(tmp_path / "a.npy", path := tmp_path / "b.fit")
    np.testing.assert_array_equal(fits.getdata(path), np.moveaxis(array, 2, 0))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(CostaError, match="truncated"):
        read_stack(path)
