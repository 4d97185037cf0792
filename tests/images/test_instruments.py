"""What microscopes and cameras write goes in, and OME-TIFF says the same again."""

import struct
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import MagicMock, Mock
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import torch

from costa.errors import CostaError
from costa.images.acquisition import Acquisition, Channel
from costa.images.formats.kernel_stacks import Grid
from costa.images.levels import is_valid
from costa.images.metadata import Metadata
from costa.images.mosaic import developed, sampled, sites
from costa.images.reading import check_size, read_stack
from costa.images.stack import Arrangement, Frame, Stack
from costa.images.writing import write_stack
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import no_blur
from costa.restoration.files.kernels.sources import Optics
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece

GREEN = Channel(name="GFP <µ>", emission=520, excitation=488, pinhole=40, modality="confocal")
HOW = Acquisition(
    spacing=(0.5, 0.2, 0.1),
    interval=2,
    numerical_aperture=1.4,
    immersion_index=1.518,
    magnification=63,
    channels=(GREEN, Channel(modality="widefield")),
)


@pytest.mark.parametrize("axes", ["TCZ", "ZTC", "CQT"])
def test_ome_tiff_holds_axes_spacing_and_optics(tmp_path, convert, counts, axes):
    shape = tuple({"T": 3, "C": 2}.get(axis, 4) for axis in axes)
    array, metadata = counts(*shape, 9, 11), Metadata(channels="L", acquisition=HOW)
    frames = [Frame(plane, metadata) for plane in array.reshape(-1, 9, 11, 1)]
    assert not write_stack(Stack(frames, Arrangement(shape=shape, axes=axes)), tmp_path / "a.ome.tif")
    assert not convert(tmp_path / "a.ome.tif", tmp_path / "b.tif", 2, dtype="float32")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.is_ome and tiff.series[0].axes == axes.replace("Q", "Z") + "YX"
        np.testing.assert_array_equal(tiff.asarray()[..., ::2, ::2], array.astype(np.float32), strict=True)
        pixels = pytest.importorskip("ome_types").from_xml(tiff.ome_metadata).images[0].pixels
    assert (pixels.type.value, pixels.channels[0].emission_wavelength) == ("float", 520)
    stack = read_stack(tmp_path / "b.tif")
    assert stack.acquisition == replace(HOW, spacing=(0.5, 0.1, 0.05))
    channels = np.moveaxis(array, [axes.index("C"), axes.replace("Q", "Z").index("Z")], [0, 2])
    for volume in stack.volumes:
        planes = np.stack([stack.frames[number].samples[::2, ::2, 0] for number in volume.planes])
        assert any(np.array_equal(planes, each) for each in channels[volume.channel])
    assert len(stack.volumes) == 6


def test_positions_become_series(tmp_path, counts):
    array = counts(3, 2, 9, 11, 3, dtype=np.uint8)
    frames = [Frame(plane, Metadata(channels="RGB")) for plane in array.reshape(-1, 9, 11, 3)]
    write_stack(Stack(frames, Arrangement(shape=(3, 2), axes="TP")), tmp_path / "a.ome.tif")
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        np.testing.assert_array_equal([series.asarray() for series in tiff.series], array.swapaxes(0, 1))
    assert [series.arrangement.axes for series in read_stack(tmp_path / "a.ome.tif").series] == ["T", "T"]


def test_planes_stored_as_they_were_taken_are_read_by_their_axes(tmp_path, convert, counts):
    blocks = "".join(
        f'<TiffData IFD="{2 * z + c}" FirstZ="{z}" FirstC="{c}" PlaneCount="1"/>' for z, c in np.ndindex(3, 2)
    )
    xml = (
        '<?xml version="1.0"?><OME><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="11" '
        f'SizeY="9" SizeC="2" SizeZ="3" SizeT="1">{blocks}</Pixels></Image></OME>'
    )
    tifffile.imwrite(tmp_path / "a.ome.tif", array := counts(3, 2, 9, 11), description=xml, metadata=None)
    stack = read_stack(tmp_path / "a.ome.tif")
    assert stack.arrangement.axes == "CZ" and np.array_equal(stack.array(), array.swapaxes(0, 1))
    convert(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.ome.tif"), array.swapaxes(0, 1))


def test_imagej_calibration_goes_to_ome(tmp_path, convert, counts):
    facts = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite(tmp_path / "a.tif", counts(5, 9, 11), imagej=True, resolution=(0.01, 0.005), metadata=facts)
    assert not convert(tmp_path / "a.tif", tmp_path / "b.ome.tif")
    pixels = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "b.ome.tif"))["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == pytest.approx([0.3, 0.2, 0.1])
    assert pixels["SizeZ"] == 5


@pytest.mark.parametrize("stored_name", ["a.ome.tif", "renamed since.ome.tif"])
def test_micro_managers_result_leads_to_itself_and_promises_no_pyramid(tmp_path, convert, counts, stored_name):
    xml = (
        '<?xml version="1.0"?><OME><Image ID="Image:0"><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="11" '
        f'SizeY="9" SizeC="1" SizeZ="1" SizeT="1"><TiffData IFD="0" PlaneCount="1"><UUID FileName="{stored_name}">'
        'urn:uuid:1</UUID></TiffData></Pixels><AnnotationRef ID="A:0"/></Image><StructuredAnnotations><MapAnnotation '
        'ID="A:0" Namespace="openmicroscopy.org/PyramidResolution"><Value><M K="1">5 4</M></Value></MapAnnotation>'
        "</StructuredAnnotations></OME>"
    )
    tifffile.imwrite(tmp_path / "a.ome.tif", counts(9, 11), description=xml, metadata=None)
    convert(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif")
    new = tifffile.tiffcomment(tmp_path / "b.ome.tif")
    assert 'FileName="b.ome.tif"' in new and stored_name not in new and "A:0" not in new


def test_czi_scenes_channels_and_spacing(tmp_path, convert, counts):
    czi, array = pytest.importorskip("pylibCZIrw.czi"), counts(2, 2, 3, 9, 11, 1)
    with czi.create_czi(str(tmp_path / "a.czi"), compression_options="zstd1:ExplicitLevel=1") as file:
        for scene, c, z in np.ndindex(array.shape[:3]):
            file.write(array[scene, c, z], (100 * scene, 0), {"C": c, "Z": z}, scene=scene)
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=1e-7, scale_y=2e-7, scale_z=5e-7)
    assert "instrument's own" in convert(tmp_path / "a.czi", tmp_path / "b.ome.tif")
    series = read_stack(tmp_path / "b.ome.tif").series
    np.testing.assert_array_equal([each.array() for each in series], array[..., 0])
    assert (series[1].arrangement.axes, series[1].acquisition.spacing) == ("CZ", (0.5, 0.2, 0.1))
    assert [channel.name for channel in series[1].acquisition.channels] == ["DAPI", "GFP"]
    with pytest.raises(CostaError, match=r"only read; use \.ome\.tif"):
        convert(tmp_path / "a.czi", tmp_path / "b.czi")


def lif(path, sizes, content, direction=1):
    """One image of 8 bits, with X, Y and Z 0.1, 0.2 and 0.3 µm apart."""
    axes = "".join(
        f'<DimensionDescription DimID="{n}" NumberOfElements="{size}" Origin="0" '
        f'Length="{n * 1e-7 * (size - 1) * (direction if n == 3 else 1)}" Unit="m" '
        f'BitInc="0" BytesInc="{int(np.prod(sizes[: n - 1]))}"/>'
        for n, size in enumerate(sizes, 1)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="cell"><Data><Image>'
        '<ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
        'NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels>'
        f'<Dimensions>{axes}</Dimensions></ImageDescription><Attachment><ATLConfocalSettingDefinition PinholeAiry="1" '
        'NumericalAperture="1.3"><MultiBand Channel="2" LeftWorld="500" RightWorld="540"/><Detector Channel="1" '
        'IsActive="0"/><Detector Channel="2" IsActive="1"/><LaserLineSetting LaserLine="488" IntensityDev="2"/>'
        '<LaserLineSetting LaserLine="552" IntensityDev="2"/></ATLConfocalSettingDefinition></Attachment></Image>'
        f'</Data><Memory Size="{len(content)}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    path.write_bytes(head + struct.pack("<IIBQBI", 0x70, 16, 0x2A, len(content), 0x2A, 1) + b"M\0" + content)


def test_lif_axes_and_optics_and_the_limit_from_its_header(tmp_path, counts):
    pytest.importorskip("liffile")
    lif(tmp_path / "a.lif", (11, 9, 4), (array := counts(4, 9, 11, dtype=np.uint8)).tobytes())
    stack = read_stack(tmp_path / "a.lif")
    np.testing.assert_array_equal(stack.array(), array)
    channel = Channel(emission=520, excitation=488, pinhole_airy=round(580 / 520, 11), modality="confocal")
    assert stack.acquisition == Acquisition(spacing=(0.3, 0.2, 0.1), numerical_aperture=1.3, channels=(channel,))
    lif(tmp_path / "a.lif", (2000, 2000, 300), b"\0")
    with pytest.raises(CostaError, match="is 1000 megapixels"):
        check_size(tmp_path / "a.lif", 1)


def test_a_stack_that_runs_towards_the_cover_slip_gets_the_mirrored_psf(tmp_path, convert, counts):
    pytest.importorskip("liffile")
    content, psfs = counts(9, 16, 16, dtype=np.uint8).tobytes(), {}
    lif(tmp_path / "up.lif", (16, 16, 9), content)
    lif(tmp_path / "down.lif", (16, 16, 9), content, direction=-1)
    convert(tmp_path / "down.lif", tmp_path / "down.ome.tif")
    for name in ("up.lif", "down.lif", "down.ome.tif"):
        how, y = read_stack(tmp_path / name).acquisition, torch.zeros(1, 1, 9, 16, 16)
        optics = Optics("confocal:immersion=oil,sample=water,depth=20000")
        psfs[name] = optics.psf(Piece((), 0, how), Grid(how.spacing), Measurement(y, no_blur(y)), Options()).taps
    assert np.abs(psfs["up.lif"] - psfs["up.lif"][::-1]).max() > 0.1 * psfs["up.lif"].max()
    np.testing.assert_allclose(psfs["down.lif"], psfs["up.lif"][::-1], atol=1e-7)
    assert read_stack(tmp_path / "down.ome.tif").acquisition.descending


def test_each_czi_scene_has_its_own_range_on_each_axis(tmp_path, counts):
    czi, array = pytest.importorskip("pylibCZIrw.czi"), counts(2, 3, 4, 9, 11, 1)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, t, z in np.ndindex(array.shape[:3]):
            if scene == 0 or z < 2:
                file.write(array[scene, t, z], (100 * scene, 0), {"T": 2 + t, "Z": z, "C": 1}, scene=scene)
    deep, shallow = read_stack(tmp_path / "a.czi").series
    np.testing.assert_array_equal(deep.array(), array[0, ..., 0])
    np.testing.assert_array_equal(shallow.array(), array[1, :, :2, ..., 0])


@pytest.mark.parametrize("offset", [0, 100], ids=["photon counter", "camera"])
def test_a_plane_that_a_czi_lacks_is_not_measured_and_real_zeros_are(tmp_path, offset):
    czi = pytest.importorskip("pylibCZIrw.czi")
    array = (offset + np.random.default_rng(0).poisson(1, (4, 9, 11, 1))).astype(np.uint16)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for z in (0, 1, 3):
            file.write(array[z], plane={"Z": z})
    stack = read_stack(tmp_path / "a.czi")
    assert [is_valid(frame.samples, frame.metadata.blank).mean() for frame in stack.frames] == [1, 1, 0, 1]
    assert "1 of its 4 planes" in stack.arrangement.warnings[0]


def test_colour_nd2_is_read_as_rgb_with_no_wavelength_and_its_direction(tmp_path, monkeypatch):
    """No package writes ND2, so this stands in for the `nd2` package's view of a file."""
    nd2 = pytest.importorskip("nd2")
    file = MagicMock(is_legacy=False, is_rgb=True, sizes={"Z": 2, "Y": 9, "X": 11, "S": 3}, loop_indices=[{}, {}])
    file.attributes.sequenceCount = 2
    file.asarray.return_value = np.broadcast_to(np.uint8([20, 80, 200]), (2, 9, 11, 3))
    file.experiment = [Mock(type="ZStackLoop", parameters=Mock(bottomToTop=False))]
    file.metadata.channels = [MagicMock(volume=Mock(axesCalibration=(0.1, 0.1, 0.3), axesCalibrated=(True,) * 3))]
    monkeypatch.setattr(nd2, "ND2File", lambda _: nullcontext(file))
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    stack = read_stack(tmp_path / "a.nd2")
    assert (stack.array() == [200, 80, 20]).all()
    assert stack.acquisition.descending and not stack.acquisition.channels


def test_control_characters_in_names_give_valid_ome_xml(tmp_path, convert, counts):
    how = Acquisition(channels=(Channel(name="a\x01b"),))
    stack = Stack([Frame(counts(9, 11, 1), Metadata(channels="L", acquisition=how))])
    write_stack(stack, tmp_path / "a.ome.tif", "--kernel k\x1b\udce9.npy")
    convert(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif", provenance="--kernel \x02\udce9.npy")
    for name in ("a.ome.tif", "b.ome.tif"):
        root = ElementTree.fromstring(tifffile.tiffcomment(tmp_path / name))
        assert root.find(".//{*}Channel").get("Name") == "a\ufffdb"


def test_a_real_nd2_says_how_it_was_taken(real_data, tmp_path, convert):
    nd2, source = pytest.importorskip("nd2"), real_data / "instruments/sample.nd2"
    if not source.exists():
        pytest.skip("COSTA_DATA has no ND2 file")
    convert(source, tmp_path / "b.ome.tif")
    stack = read_stack(tmp_path / "b.ome.tif")
    np.testing.assert_array_equal(stack.array(), nd2.imread(source), strict=True)
    how = stack.acquisition
    assert (stack.arrangement.axes, how.numerical_aperture, how.channels[1].emission) == ("TZC", 0.95, 700)
    assert how.spacing == pytest.approx((0.5, 0.16781, 0.16781), abs=1e-5)
    assert how.interval == pytest.approx(10.65, rel=0.01)  # Its period was set to 0.


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_a_raw_file_is_developed_and_never_its_thumbnail(tmp_path, name):
    pytest.importorskip("rawpy")
    mosaic = (sites("RGGB", 64, 96) @ [30_000, 8000, 2000]).astype(np.uint16)
    with tifffile.TiffWriter(tmp_path / name) as tiff:
        tags = [(50706, 1, 4, (1, 4, 0, 0)), (271, 2, 0, "Maker"), (272, 2, 0, "Model"), (274, 3, 1, 6)]
        tags += [(50728, 5, 3, (1,) * 6)]  # the white balance
        tiff.write(np.zeros((8, 12, 3), np.uint8), subfiletype=1, subifds=1, extratags=tags, metadata=None)
        pattern = [(33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
        tiff.write(mosaic, photometric="cfa", extratags=pattern, metadata=None)
    (frame,) = read_stack(tmp_path / name).frames
    red, green, blue = frame.samples.mean((0, 1))
    assert frame.samples.shape == (96, 64, 3) and red > green > blue and b"Maker" in frame.metadata.exif
    with pytest.raises(CostaError, match="is 200 megapixels"):
        check_size(tmp_path / name, 200)


@pytest.mark.parametrize(
    ("cards", "pattern"),
    [({}, "RGGB"), ({"XBAYROFF": 1}, "GRBG"), ({"ROWORDER": "BOTTOM-UP"}, "GBRG"), ({"ROWORDER": "TOP-DOWN"}, "RGGB")],
)
def test_a_bayer_frame_is_developed_and_comes_back_as_a_mosaic(tmp_path, convert, cards, pattern):
    fits, colour = pytest.importorskip("astropy.io.fits"), [900, 500, 100]
    mosaic = (sites(pattern, 10, 13) @ colour).astype(np.uint16)
    fits.writeto(tmp_path / "a.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"} | cards))
    assert (read_stack(tmp_path / "a.fits").frames[0].samples == colour).all()
    convert(tmp_path / "a.fits", tmp_path / "b.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits"), mosaic)
    convert(tmp_path / "a.fits", tmp_path / "c.fits", 2)
    planes, header = fits.getdata(tmp_path / "c.fits", header=True)
    assert planes.shape == (3, 20, 26) and (colour == planes.T).all() and "BAYERPAT" not in header


def test_developing_replaces_hot_pixels_and_spares_the_sharpest_stars():
    rows, columns = np.mgrid[:40, :40]
    stars = sum(9000 * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 0.9) for y, x in ((8, 8), (9, 20), (21, 31)))
    clean = np.random.default_rng(0).poisson((stars + 400) * (sites("RGGB", 40, 40) @ [1, 1.5, 0.7])).astype(np.uint16)
    hot = np.zeros_like(clean)
    hot[[0, 30, 31, 20], [5, 10, 25, 15]] = 2000
    result = sampled(developed(clean + hot, "RGGB"), "RGGB")[..., 0]
    assert (result == clean)[hot == 0].all() and np.abs(result.astype(int) - clean).max() < 100
