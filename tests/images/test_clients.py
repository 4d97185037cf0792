"""The programs that people use read what costa writes."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from costa.images.reading import read_stack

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
