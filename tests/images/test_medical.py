"""NIfTI and DICOM keep their geometry and their unit, also from one to the other."""

import os
from functools import partial

import imagecodecs
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from costa.cli.main import run
from costa.errors import CostaError
from costa.images.folders import survey
from costa.images.formats.medical.dicom.format import DICOM
from costa.images.formats.table import result_name
from costa.images.reading import check_size, read_stack
from costa.images.stack import Frame, Stack
from costa.images.writing import write_stack

nibabel, pydicom = pytest.importorskip("nibabel"), pytest.importorskip("pydicom")
OBLIQUE = np.array([[0.6, -0.4, 0, 10], [0.8, 0.3, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("shape", [(11, 9), (11, 9, 1), (11, 9, 3), (11, 9, 3, 2), (11, 9, 3, 1, 2)])
def test_an_enlarged_nifti_lies_where_it_lay(tmp_path, convert, counts, shape, centred):
    image = nibabel.Nifti1Image(array := counts(*shape, dtype=np.int16), OBLIQUE)
    image.set_qform(OBLIQUE, 1)
    image.header.set_slope_inter(0.5, -3)
    image.header["descrip"] = "T1"
    image.to_filename(tmp_path / "a.nii.gz")
    assert not convert(tmp_path / "a.nii.gz", tmp_path / "b.nii.gz", 3, centred, provenance="made so")
    new = nibabel.load(tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(new.get_fdata()[::3, ::3], 0.5 * array - 3, strict=True)
    for matrix in (new.get_sform(), new.get_qform()):
        assert matrix @ (12 + centred, 6 + centred, 2, 1) == pytest.approx(OBLIQUE @ (4, 2, 2, 1), abs=1e-4)
    assert new.header["descrip"] == b"T1" and new.header.extensions[0].get_content() == b"made so"


def ct_slice(path, array, **more):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SeriesInstanceUID, data.StudyInstanceUID = pydicom.uid.CTImageStorage, "1.2.3", "1.2"
    data.set_pixel_data(array, "MONOCHROME2", 12)
    data.ImageType, data.PatientName = ["ORIGINAL", "PRIMARY", "AXIAL"], "Anonymous"
    data.ImagePositionPatient, data.ImageOrientationPatient = [-10, 20, 5], [0.6, 0.8, 0, 0, 0, -1]
    data.PixelSpacing, data.SliceThickness, data.RescaleSlope, data.RescaleIntercept = [0.6, 0.9], 2, 1, -1024
    data.add_new("LargestImagePixelValue", "US", 250)
    data.update(more)
    data.save_as(path, enforce_file_format=True)
    return data


def in_the_scanner(data, column, row):
    along, down = np.array(data.ImageOrientationPatient, float).reshape(2, 3)
    return (
        np.array(data.ImagePositionPatient) + column * data.PixelSpacing[1] * along + row * data.PixelSpacing[0] * down
    )


def test_a_dicom_result_is_derived_under_new_identifiers_in_its_old_place(tmp_path, convert, counts):
    old = ct_slice(tmp_path / "a.dcm", array := counts(9, 11))
    ct_slice(tmp_path / "IM0002", array)
    assert [result_name(path) for path in survey(tmp_path)[0]] == ["IM0002.dcm", "a.dcm"]
    for source, output, how in (("a.dcm", "b.dcm", "so"), ("IM0002", "c.dcm", "so"), ("a.dcm", "d.dcm", "otherwise")):
        assert not convert(tmp_path / source, tmp_path / output, 3, provenance=how)
    new, sibling, other = (pydicom.dcmread(tmp_path / f"{name}.dcm") for name in "bcd")
    np.testing.assert_array_equal(new.pixel_array[::3, ::3], array, strict=True)
    assert in_the_scanner(new, 13, 7) == pytest.approx(in_the_scanner(old, 4, 2))
    assert new.ImageType == ["DERIVED", "SECONDARY", "AXIAL"] and "LargestImagePixelValue" not in new
    assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
    assert len({each.SOPInstanceUID for each in (old, new, sibling, other)}) == 4
    assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
    assert sibling.SeriesInstanceUID == new.SeriesInstanceUID not in (old.SeriesInstanceUID, other.SeriesInstanceUID)
    assert (new.StudyInstanceUID, new.PatientName) == ("1.2", "Anonymous")


def test_dicom_becomes_nifti_in_hounsfield_units(tmp_path, convert, counts):
    old = ct_slice(tmp_path / "a.dcm", array := counts(9, 11), PixelPaddingValue=0)
    assert read_stack(tmp_path / "a.dcm").frames[0].metadata.blank == -1024
    assert convert(tmp_path / "a.dcm", tmp_path / "b.nii") == ".nii cannot keep the DICOM attributes"
    new = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(new.get_fdata().squeeze().T, array - 1024.0)
    assert (new.affine @ (4, 2, 0, 1))[:3] * (-1, -1, 1) == pytest.approx(in_the_scanner(old, 4, 2))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_a_volume_goes_through_multi_frame_dicom_and_back(tmp_path, convert, counts, dtype):
    nibabel.Nifti1Image(array := counts(11, 9, 4, dtype=dtype), OBLIQUE).to_filename(tmp_path / "a.nii")
    assert ("whole numbers" in convert(tmp_path / "a.nii", tmp_path / "b.dcm")) == (dtype == "float32")
    convert(tmp_path / "b.dcm", tmp_path / "c.dcm", 3)
    convert(tmp_path / "c.dcm", tmp_path / "d.nii")
    new = nibabel.load(tmp_path / "d.nii")
    np.testing.assert_allclose(new.get_fdata()[::3, ::3], array, atol=0.003)
    assert new.affine @ (13, 7, 3, 1) == pytest.approx(OBLIQUE @ (4, 2, 3, 1), abs=1e-4)


@pytest.mark.parametrize(
    "name",
    ["MR_small_RLE", "MR_small_bigendian", "MR_small_implicit", "SC_rgb_jpeg_dcmtk", "examples_palette", "rtdose"],
)
def test_pydicoms_own_samples_come_back_as_they_read(tmp_path, convert, name):
    if not (source := pydicom.data.get_testdata_file(f"{name}.dcm", download=False)):
        pytest.skip("this pydicom does not ship the sample")
    convert(source, tmp_path / "b.dcm")
    np.testing.assert_array_equal(read_stack(tmp_path / "b.dcm").array(), read_stack(source).array(), strict=True)


def test_the_limits_come_from_the_header(tmp_path, counts):
    ct_slice(tmp_path / "a.dcm", counts(9, 11), Rows=20_000, Columns=20_000)
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 300))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    for name, limit in (("a.dcm", 200), ("a.nii", 1000)):
        with pytest.raises(CostaError, match=f"is {limit} megapixels"):
            check_size(tmp_path / name, 1)


def in_its_unit(path):
    data = pydicom.dcmread(path)
    return data.pixel_array * float(data.get("RescaleSlope", 1)) + float(data.get("RescaleIntercept", 0))


@pytest.mark.parametrize(
    ("kind", "dtype", "bits", "more"),
    [
        ("MRImage", "uint16", 12, {"Modality": "MR"}),
        ("MRImage", "uint16", 16, {"Modality": "MR"}),
        ("CTImage", "int16", 16, {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024}),
        ("PositronEmissionTomographyImage", "uint16", 16, {"Modality": "PT", "RescaleSlope": 0.37}),
        ("UltrasoundImage", "uint8", 8, {"Modality": "US"}),
    ],
)
def test_dicom_holds_a_result_beyond_both_ends_of_the_stored_range(tmp_path, counts, kind, dtype, bits, more):
    data = pydicom.Dataset()
    data.SOPClassUID = getattr(pydicom.uid, f"{kind}Storage")
    data.set_pixel_data(counts(9, 11, dtype=dtype), "MONOCHROME2", bits)
    data.update(more)
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    stack = read_stack(tmp_path / "a.dcm")
    result = stack.frames[0].samples.astype(DICOM.result_type(stack.frames[0]))
    result[4, 4], result[4, 5] = 3 * 2**bits, -(2**bits)
    write_stack(Stack([Frame(result, stack.frames[0].metadata)], stack.arrangement), tmp_path / "b.dcm")
    np.testing.assert_allclose(in_its_unit(tmp_path / "b.dcm"), result[..., 0], atol=4 if bits == 16 else 0)
    new = pydicom.dcmread(tmp_path / "b.dcm")
    assert (new.SOPClassUID == data.SOPClassUID) == (bits > 8)
    assert new.Modality != "PT" or new.RescaleIntercept == 0


def test_dicom_padding_stays_padding_under_a_new_slope(tmp_path, counts):
    array = counts(9, 11) + 1
    array[0] = 0
    ct_slice(tmp_path / "a.dcm", array, PixelPaddingValue=0)
    stack = read_stack(tmp_path / "a.dcm")
    result = stack.frames[0].samples.astype(np.int32)
    result[4, 4], result[4, 5] = 300_000, -50_000
    write_stack(Stack([Frame(result, stack.frames[0].metadata)], stack.arrangement), tmp_path / "b.dcm")
    new = pydicom.dcmread(tmp_path / "b.dcm")
    np.testing.assert_array_equal(new.pixel_array == new.PixelPaddingValue, array == 0)


@pytest.mark.parametrize("source", ["a.dcm", "a.npy"])
def test_spots_that_sharpen_past_the_inputs_range_keep_their_sum_in_dicom(tmp_path, source):
    truth = np.full((48, 48), 200.0)
    truth[8::16, 8::16] = 60_000
    blurred = np.random.default_rng(0).poisson(gaussian_filter(truth, 1.6))
    ct_slice(tmp_path / "a.dcm", blurred.astype("uint16"), RescaleIntercept=0)
    np.save(tmp_path / "a.npy", (15 * blurred).astype("uint16"))
    assert run(["restore", str(tmp_path / source), "-o", str(tmp_path / "b.dcm"), "--kernel", "gaussian:1.6"]) == 0
    result = in_its_unit(tmp_path / "b.dcm") / (15 if source == "a.npy" else 1)
    assert result.max() > 2 * blurred.max()
    assert result.sum() == pytest.approx(blurred.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("syntax", "encode", "tolerance"),
    [
        ("JPEGExtended12Bit", partial(imagecodecs.jpeg8_encode, level=100, bitspersample=12), 2),
        ("JPEGLosslessSV1", partial(imagecodecs.jpeg8_encode, lossless=True, bitspersample=12), 0),
        ("JPEGLSLossless", imagecodecs.jpegls_encode, 0),
    ],
)
def test_the_jpegs_that_only_dicom_uses_are_decoded(tmp_path, counts, syntax, encode, tolerance):
    data = ct_slice(tmp_path / "a.dcm", array := 16 * counts(16, 24))
    data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    data.PixelData = pydicom.encaps.encapsulate([bytes(encode(array))])
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    np.testing.assert_allclose(read_stack(tmp_path / "a.dcm").array(), array - 1024.0, atol=tolerance)


def test_two_kernels_of_one_name_give_two_series_whatever_bytes_the_name_has(tmp_path, counts):
    ct_slice(tmp_path / "a.dcm", counts(16, 16))
    kernel, series = tmp_path / os.fsdecode(b"fl\xe9ch\x01.txt"), []
    for taps in ("1 2 1", "1 3 1", "1 2 1"):
        kernel.write_text(taps)
        flags = ["--kernel", str(kernel), "--noise", "0.02", "--overwrite", "--json"]
        assert run(["restore", str(tmp_path / "a.dcm"), "-o", str(tmp_path / "b.dcm"), *flags]) == 0
        series.append(pydicom.dcmread(tmp_path / "b.dcm").SeriesInstanceUID)
    assert series[0] == series[2] != series[1]


def test_frames_that_the_file_is_too_short_for_are_refused_from_the_header(tmp_path, counts):
    ct_slice(tmp_path / "a.dcm", counts(9, 11), NumberOfFrames=99_999)
    with pytest.raises(CostaError, match="too short for its 99,999 frames"):
        check_size(tmp_path / "a.dcm", 1)
