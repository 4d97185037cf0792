"""The programs that people use read what costa writes."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from costa.images.formats.medical.dicom.format import DICOM
from costa.images.reading import read_stack
from costa.images.stack import Frame, Stack
from costa.images.writing import write_stack

IMAGEJ = Path("/usr/share/java/ij.jar")
MACRO = """
names = split(getArgument(), ",");
for (i = 0; i < names.length; i++) {
    open(names[i]);
    getVoxelSize(width, height, depth, unit);
    count = nSlices;
    setSlice(count);
    value = getValue(getWidth() - 2, getHeight() - 3);
    if (bitDepth() == 24) value = getPixel(getWidth() - 2, getHeight() - 3) & 255;
    print("seen", getWidth(), count, value, d2s(width, 9), "in_" + unit);
    close();
}
"""


@pytest.mark.slow
def test_imagej_reads_the_pixels_and_their_size(tmp_path, convert, counts):
    if not (IMAGEJ.exists() and shutil.which("java") and shutil.which("xvfb-run")):
        pytest.skip("Debian's imagej and xvfb are not installed")
    calibrated = {"resolution": (10, 10), "metadata": {"axes": "ZCYX", "unit": "um"}, "imagej": True}
    ome = {"metadata": {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}, "ome": True}
    cases = [
        *((counts(40, 50, dtype=dtype), {}, ".tif") for dtype in ("uint8", "uint16", "int16", "float32")),
        (counts(40, 50, 3, dtype="uint8"), {}, ".tif"),
        (counts(40, 50, 3), {}, ".tif"),
        (counts(400, 500), {}, ".tif"),
        (counts(5, 40, 50), {}, ".tif"),
        (counts(5, 40, 50), {}, ".ome.tif"),
        (counts(5, 40, 50), ome, ".ome.tif"),
        (counts(5, 2, 40, 50), calibrated, ".tif"),
        (counts(5, 2, 40, 50), calibrated, ".ome.tif"),
    ]
    outputs = [tmp_path / f"{number}{suffix}" for number, (*_, suffix) in enumerate(cases)]
    for (array, options, _), output in zip(cases, outputs, strict=True):
        tifffile.imwrite(tmp_path / "in.tif", array, **options)
        convert(tmp_path / "in.tif", output, 2, provenance="made so")
    (tmp_path / "read.ijm").write_text(MACRO)
    command = [
        "xvfb-run",
        "-a",
        "java",
        f"-Duser.home={tmp_path}",
        "-jar",
        IMAGEJ,
        "-port0",
        "-batch",
        tmp_path / "read.ijm",
    ]
    said = subprocess.check_output([*command, ",".join(map(str, outputs))], text=True, timeout=300)
    lines = [line.split()[1:] for line in said.splitlines() if line.startswith("seen")]
    for (_, options, _), output, (width, count, value, size, unit) in zip(cases, outputs, lines, strict=True):
        frames = read_stack(output).frames
        last = frames[-1].samples
        assert (int(width), float(value)) == (last.shape[1], last[-3, -2, -1]), output.name
        assert int(count) == len(frames) * (last.shape[2] if last.itemsize > 1 else 1)
        assert not options or float(size) * (1e4 if unit == "in_cm" else 1) == pytest.approx(0.05), output.name


@pytest.mark.slow
def test_exiftool_finds_what_it_wrote_and_nothing_wrong(tmp_path, convert, counts):
    if not shutil.which("exiftool"):
        pytest.skip("ExifTool is not installed")
    source, text = tmp_path / "a.jpg", PngImagePlugin.PngInfo()
    Image.fromarray(counts(24, 32, 3, dtype=np.uint8)).save(source)
    Image.new("RGB", (8, 8)).save(tmp_path / "thumbnail.jpg")
    tags = ["-DateTimeOriginal=2020:01:02 03:04:05", "-IPTC:Keywords=cat", "-XMP-GPano:FullPanoWidthPixels=32"]
    tags += ["-InteropIndex#=R03", "-ColorSpace#=65535", f"-ThumbnailImage<={tmp_path}/thumbnail.jpg"]
    subprocess.run(["exiftool", "-q", "-overwrite_original", *tags, source], check=True)
    outputs = [tmp_path / f"b{suffix}" for suffix in (".jpg", ".tif", ".png", ".webp")]
    said = [convert(source, output, 2) for output in outputs]
    text.add_text("Title", "A cat")
    Image.new("L", (8, 8)).save(tmp_path / "c.png", pnginfo=text)
    convert(tmp_path / "c.png", tmp_path / "d.png")
    *found, titled = json.loads(subprocess.check_output(["exiftool", "-json", *outputs, tmp_path / "d.png"]))
    for facts, warnings in zip(found, said, strict=True):
        assert (facts["DateTimeOriginal"], facts["FullPanoWidthPixels"]) == ("2020:01:02 03:04:05", 64)
        assert (facts.get("Keywords") == "cat") != ("IPTC" in warnings)
        assert "ProfileDescription" in facts or facts["FileType"] == "JPEG"
        assert not facts.keys() & {"Warning", "Error", "ThumbnailImage"}
    assert titled["Title"] == "A cat" and "R03" in found[0]["InteropIndex"]


def test_dciodvfy_finds_no_error_that_the_input_did_not_have(tmp_path, counts):
    pydicom, nibabel = pytest.importorskip("pydicom"), pytest.importorskip("nibabel")
    if not shutil.which("dciodvfy"):
        pytest.skip("Debian's dicom3tools is not installed")

    def errors(path):
        said = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        return {line for line in said.splitlines() if line.startswith("Error")}

    for name, array in (("volume.nii", counts(11, 9, 4, dtype="float32")), ("slice.nii", counts(11, 9, dtype="uint8"))):
        nibabel.Nifti1Image(array, np.diag([1.0, 2, 3, 1])).to_filename(tmp_path / name)
    calibrated = {"axes": "ZYX", "unit": "um", "spacing": 0.3}  # as from a microscope, with no patient
    tifffile.imwrite(tmp_path / "stack.tif", counts(5, 9, 11), imagej=True, resolution=(10, 10), metadata=calibrated)
    np.save(tmp_path / "colour.npy", counts(9, 11, 3, dtype="uint8"))
    samples = ("examples_palette", "MR_small", "CT_small", "JPGExtended")
    shipped = (pydicom.data.get_testdata_file(f"{name}.dcm", download=False) for name in samples)
    for source in [*tmp_path.iterdir(), *map(Path, filter(None, shipped))]:
        stack, known = read_stack(source), errors(source) if source.suffix == ".dcm" else set()
        for gain in (1, -300) if stack.frames[0].metadata.colours == 1 else (1,):
            frames = [
                Frame(gain * each.samples.astype(DICOM.result_type(each)), each.metadata) for each in stack.frames
            ]
            write_stack(Stack(frames, stack.arrangement), tmp_path / "result.dcm")
            assert errors(tmp_path / "result.dcm") <= known, (source.name, gain)
