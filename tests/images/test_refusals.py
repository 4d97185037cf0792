"""Damage is refused wherever the format can show it, and a foreign file is named for what it is."""

import gzip
import struct
import subprocess
import sys

import numpy as np
import pytest
import tifffile

from costa.errors import CostaError
from costa.images.folders import survey
from costa.images.formats import extras
from costa.images.formats.table import BY_SUFFIX, FORMATS, result_name
from costa.images.reading import check_size, read_stack
from costa.images.writing import write_image

PICTURE = (255 * np.random.default_rng(0).random((64, 64, 1)) ** 4).astype(np.uint8)


def zeroed(path, start, stop=None):
    content = bytearray(path.read_bytes())
    content[start:stop] = bytes(len(content[start:stop]))
    path.write_bytes(content)


@pytest.mark.parametrize("span", [(-6, None), (-700, None), (-1500, -1000)], ids=["checksum", "tail", "hole"])
@pytest.mark.parametrize("options", [{}, {"rowsperstrip": 8}, {"tile": (16, 16)}, {"predictor": True}])
def test_zeros_in_a_deflate_tiff(tmp_path, counts, options, span):
    tifffile.imwrite(path := tmp_path / "a.tif", counts(64, 64), compression="zlib", **options)
    zeroed(path, *span)
    with pytest.raises(CostaError, match="corrupt"):
        read_stack(path)


def test_zeros_at_the_end_of_jpeg_inside_a_tiff(tmp_path, counts):
    tifffile.imwrite(path := tmp_path / "a.tif", counts(64, 64, dtype=np.uint8), compression="jpeg")
    read_stack(path)
    zeroed(path, -300)
    with pytest.raises(CostaError, match="end in zeros"):
        read_stack(path)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.gif", "a.nii.gz"])
def test_a_zeroed_tail(tmp_path, name):
    write_image(PICTURE, path := tmp_path / name)
    zeroed(path, -300)
    with pytest.raises(CostaError, match=r"corrupt|truncated"):
        read_stack(path)


@pytest.mark.parametrize("suffix", [form.suffixes[0] for form in FORMATS if form.write])
def test_half_a_file(tmp_path, suffix):
    write_image(PICTURE, path := tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(CostaError, match=r"corrupt|truncated"):
        read_stack(path)


@pytest.mark.parametrize("options", [{"ome": True}, {"compression": "zlib"}])
def test_a_stack_that_has_lost_planes(tmp_path, counts, options):
    tifffile.imwrite(path := tmp_path / "a.tif", counts(6, 9, 11), **options)
    with tifffile.TiffFile(path) as tiff:
        link = tiff.pages[3].offset + 2 + 12 * len(tiff.pages[3].aspage().tags)
    zeroed(path, link, link + 4)
    with pytest.raises(CostaError, match="describes 6, and holds 4"):
        read_stack(path)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("damage", ["in a header", "between two", "in the data", "a changed byte"])
def test_a_damaged_fits_file(tmp_path, counts, damage, compressed):
    fits, path = pytest.importorskip("astropy.io.fits"), tmp_path / "a.fits"
    chips = [(fits.CompImageHDU if compressed else fits.ImageHDU)(counts(40, 40), name="SCI") for _ in range(3)]
    primary = fits.PrimaryHDU(header=fits.Header({"NEXTEND": 3} if damage == "between two" else {}))
    fits.HDUList([primary, *chips]).writeto(path, checksum=damage == "a changed byte")
    assert len(read_stack(path).frames) == 3
    with fits.open(path) as hdus:
        header, data = hdus.fileinfo(3)["hdrLoc"], hdus.fileinfo(3)["datLoc"]
    content = bytearray(path.read_bytes())
    content[data + 999] ^= 1
    path.write_bytes(
        content[: {"in a header": header + 500, "between two": header, "in the data": data + 99}.get(damage)]
    )
    with pytest.raises(CostaError, match="DATASUM" if damage == "a changed byte" else "truncated"):
        read_stack(path)


def test_a_tile_compressed_fits_file_in_a_folder_gets_a_name_that_can_be_written(tmp_path, convert, counts):
    fits, array = pytest.importorskip("astropy.io.fits"), counts(9, 11)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(array)]).writeto(tmp_path / "a.fits.fz", checksum=True)
    (source,), _ = survey(tmp_path)
    convert(source, tmp_path / result_name(source))
    np.testing.assert_array_equal(read_stack(tmp_path / "a.fits.fz.fits").array(), array)


def gif(side, frame_sides):
    """Each frame has the data of one pixel."""
    frames = (b"," + struct.pack("<4HB", 0, 0, n, n, 0) + b"\2\2\x44\1\0" for n in frame_sides)
    return b"GIF89a" + struct.pack("<2H3B", side, side, 0x80, 0, 0) + bytes(6) + b"".join(frames) + b";"


def test_a_tiny_file_with_a_huge_canvas_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.gif").write_bytes(gif(14_000, [1] * 5))
    with pytest.raises(CostaError, match="far too small for its 980 megapixels"):
        check_size(tmp_path / "a.gif", 1)


def test_a_frame_cannot_enlarge_the_canvas_past_the_limits(tmp_path):
    (tmp_path / "a.gif").write_bytes(gif(16, [1, 900]))
    with pytest.raises(CostaError, match="frame 2 lies outside"):
        read_stack(tmp_path / "a.gif")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.cfl", bytes(range(256)), "BART array; .* --mri"),
        ("a.png", b"%PDF-1.7", "PDF"),
        ("a.jpg", b"<!DOCTYPE html>", "web page"),
        ("a.tif", bytes(5000), "zeros"),
        ("a.tif.gz", gzip.compress(b"II*\0", mtime=0), "gzip"),
        ("a.tif", bytes(range(128, 256)), "unknown"),
    ],
)
def test_a_foreign_file_is_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(CostaError, match=rf"{name}: .*{words}"):
        read_stack(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "content", "package"),
    [
        (".dcm", b"II*\0".ljust(128) + b"DICM", "pydicom"),
        (".nii", bytes(344) + b"n+1\0", "nibabel"),
        (".czi", b"ZISRAWFILE", "pylibCZIrw"),
        (".nd2", b"\xda\xce\xbe\x0a", "nd2"),
        (".lif", b"p\0\0\0\0\0\0\0*", "liffile"),
        (".nef", b"MM\0*", "rawpy"),
    ],
)
def test_a_missing_extra_gives_the_line_to_install(tmp_path, monkeypatch, suffix, content, package):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    (path := tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(CostaError, match=f"'{BY_SUFFIX[suffix].extra}': pip install {package}$"):
        read_stack(path)


def test_the_table_imports_no_extra_and_needs_no_new_tifffile():
    code = (
        "import enum, sys, tifffile\n"
        "names = {each.name: each.value for each in tifffile.COMPRESSION if 'FAX' not in each.name}\n"
        "tifffile.COMPRESSION = enum.IntEnum('COMPRESSION', names)\n"
        "import costa.images.reading, costa.images.writing; print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {*modules} & {"astropy", "nibabel", "pydicom", "nd2", "liffile", "pylibCZIrw", "rawpy", "scipy", "torch"}
