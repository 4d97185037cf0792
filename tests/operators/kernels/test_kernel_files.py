import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from costa.errors import CostaError
from costa.images.formats.kernel_files import read_kernel

# Even-sized, unnormalised and with no symmetry, so that a flip or a transpose shows.
KERNEL = np.array([[0.5, 2, 0], [4, 1.25, 3]])
OTHER = np.array([[1.0, 0], [2, 7]])


def assert_reads(spec, expected):
    expected = np.array(expected, float)
    kernel = read_kernel(spec)
    assert kernel.flags.c_contiguous
    np.testing.assert_allclose(kernel, (expected / expected.sum()).astype(np.float32), rtol=1e-6, strict=True)


@pytest.fixture
def text_file(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "k.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize(
    "text",
    [
        "0.5,2,0\n4,1.25,3",
        "0.5, 2, 0,\r\n4, 1.25, 3,\r\n,,\r\n",
        "  .5   2 0\r\r4e0  1.25D+00 +3\r",
        "0,5\t2\t0\n4\t1,25\t3\n",
        "0,5 2 0\n4 1,25 3\n",
        "sep=;\n0,5;2;0\n4;1,25;3\n",
        '"0,5",2,0\n4,"1,25",3\n',
        '"0.5","2","0"\n"4","1.25","3"\n',
        ",,,\n,0.5,2,0\n,4,1.25,3\n",
        "# 2 3\n% 1 1 1\n0.5 2 0 # top\n4 1.25 3 % bottom\n",
        "Kernel [1], 2 x 3\na,b,c\n0.5,2,0\n4,1.25,3\n",
        ",0,1,2\n0,0.5,2,0\n1,4,1.25,3\n",
        '"","V1","V2","V3"\n"1",0.5,2,0\n"2",4,1.25,3\n',
        '"V1" "V2" "V3"\n"1" 0.5 2 0\n"2" 4 1.25 3\n',
        "[[0.5 2.\n  0. ]\n [4. 1.25\n  3. ]]",
        "k = np.array([[0.5, 2, 0], [4, 1.25, 3]], dtype=np.float32) / 16",
        "[\n [\n 0.5,\n 2,\n 0\n ],\n [\n 4,\n 1.25,\n 3\n ]\n]",
        "k = [0.5,2,0; 4,1.25,3];",
        "```\n[０．５ 2 0\n\t4\u00a01.25 3]\n```",
        "0.5 2 0; 4 1.25 3",
        "1/2 2 0;\n4 5/4 3;\n",
    ],
)
def test_text_is_read_however_it_is_spelled(text_file, text):
    assert_reads(text_file(text), KERNEL)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_is_read_in_any_encoding(text_file, encoding):
    assert_reads(text_file("Flou mesuré\r\n0.5 2 0\r\n4 1.25 3\r\n", encoding), KERNEL)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,3", [[1, 2, 3]]),
        ("0,25;0,5;0,25", [[1, 2, 1]]),
        ("1\n2\n3", [[1], [2], [3]]),
        (",0,1,2\n0,1,2,3", [[1, 2, 3]]),
        ("[\n [\n 1,\n 2,\n 3\n ]\n]", [[1, 2, 3]]),
        ("[1;2;3]", [[1], [2], [3]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("−1 4 −1", [[-1, 4, -1]]),
        ("0,1,2\n1,0,0\n0,2,0\n0,0,3", np.diag([1, 2, 3])),
        ("0,1,2\n1,2,1\n2,1,0", [[0, 1, 2], [1, 2, 1], [2, 1, 0]]),
    ],
)
def test_text_keeps_its_shape(text_file, text, expected):
    assert_reads(text_file(text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("hello", "no numbers"),
        ("0 0\n0 0", "all zero"),
        ("1 nan\n1 1", "NaN"),
        ("1 -2", "sum is zero or negative"),
        ("0.1 0.2 -0.3", "sum is zero or negative"),
        ("1 2 3\n4 5", "3 on line 1, 2 on line 2"),
        ("1,,3\n4,5,6", "line 1: a value is missing"),
        ("1,2,\n2,4,\n1,2,", "line 1: a value is missing in column 3"),
        ("1\t2\t\n2\t4\t\n1\t2\t", "column 3"),
        (",2,1\n,4,2\n,2,1", "column 1"),
        ("1\t\t1\n2\t\t2\n1\t\t1", "column 2"),
        ("a,b,c\n1,2,\n2,4,", "line 2: a value is missing in column 3"),
        ("12;1.500\n40;2.500", "1.500 is ambiguous"),
        ("l,2,3\n4,5,6", "line 1: 'l' is not a number"),
        ("about 0.1,0.2,0.3\n4,5,6", "line 1: .* is not a number"),
        ("n/a,n/a,3\n4,5,6", "line 1: 'n/a' is not a number"),
        ("1 2\n3 4\n\n5 6\n7 8", "second array starts on line 4"),
        ("#N/A,2,3\n4,5,6", "'#N/A' is not a number"),
        ("1,000\t2\n3\t4", "1,000 is ambiguous"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("1,2;3,4", "one row or several"),
        ("0,1,2\n0.2,0.5,0.3", "column numbers"),
        ("[[[1, 2], [3, 4]], [[1, 2], [3, 4]]]", "2-D"),
        ("[[1 2]\n ...\n [3 4]]", "2-D"),
    ],
)
def test_bad_or_ambiguous_text_names_the_file_and_cause(text_file, text, cause):
    with pytest.raises(CostaError, match=rf"k\.txt.*{cause}"):
        read_kernel(text_file(text))


TAPS = (KERNEL * 4).astype(np.uint8)
WHITE = np.full_like(TAPS, 255)


@pytest.mark.parametrize(
    "samples",
    [
        TAPS,
        np.dstack([TAPS.astype(np.uint16)] * 3),
        np.dstack([0 * TAPS, TAPS, 0 * TAPS, WHITE]),
        np.dstack([WHITE, TAPS]),
        np.dstack([0 * TAPS, TAPS]),
    ],
    ids=["grey", "faint 16-bit", "green", "white on transparent", "black on transparent"],
)
def test_images_are_read_as_intensity(tmp_path, samples):
    (tmp_path / "k.png").write_bytes(imagecodecs.png_encode(samples))
    assert_reads(tmp_path / "k.png", KERNEL)


@pytest.mark.parametrize("array", [KERNEL, TAPS, KERNEL[None, None], KERNEL[..., None], KERNEL * 4e307])
def test_npy_is_read_at_any_scale_and_with_unit_axes(tmp_path, array):
    np.save(tmp_path / "k.npy", array)
    assert_reads(tmp_path / "k.npy", KERNEL)


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.ones((2, 5, 5)), "2-D"), (KERNEL + 1j, "not real"), (KERNEL.astype(object), "Object arrays cannot be loaded")],
)
def test_npy_that_is_no_real_matrix_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "k.npy", array)
    with pytest.raises(CostaError, match=cause):
        read_kernel(tmp_path / "k.npy")


def save_v5(path):
    cells = np.empty((1, 2), object)
    cells[0, 0], cells[0, 1] = KERNEL, OTHER
    thin = scipy.sparse.csc_array(KERNEL)
    scipy.io.savemat(path, {"cells": cells, "data": {"psf": OTHER}, "note": "ab", "sigma": 2.0, "thin": thin})


def save_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"], file["#refs#/b"] = KERNEL.T, OTHER.T
        file["cells"] = np.array([[file["#refs#/a"].ref], [file["#refs#/b"].ref]], h5py.ref_dtype)
        file["data/psf"], file["note"], file["sigma"] = OTHER.T, [[97], [98]], [[2.0]]
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
        thin = scipy.sparse.csc_array(KERNEL)
        file["thin/data"] = thin.data
        file["thin/ir"], file["thin/jc"] = thin.indices.astype("u8"), thin.indptr.astype("u8")
        file["thin"].attrs["MATLAB_sparse"] = np.uint64(2)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture(params=[save_v5, save_v73])
def mat_file(request, tmp_path):
    request.param(tmp_path / "k.mat")
    return tmp_path / "k.mat"


@pytest.mark.parametrize(
    ("selector", "expected"),
    [("1", KERNEL), ("2", OTHER), ("cells{2}", OTHER), ("data", OTHER), ("thin", KERNEL), ("4", KERNEL)],
)
def test_a_selector_picks_by_number_or_name(mat_file, selector, expected):
    assert_reads(f"{mat_file}:{selector}", expected)


@pytest.mark.parametrize("selector", ["", ":0", ":5", ":cells", ":missing"])
def test_without_a_valid_selector_the_choices_are_listed(mat_file, selector):
    with pytest.raises(CostaError, match=r"k\.mat:N.* 1 = cells\{1\} \(2×3\), .* 4 = thin \(2×3\)$"):
        read_kernel(f"{mat_file}{selector}")


def test_a_truncated_mat_file_is_named(mat_file):
    mat_file.write_bytes(mat_file.read_bytes()[:700])
    with pytest.raises(CostaError, match=r"k\.mat.*corrupt"):
        read_kernel(mat_file)


def test_scalars_beside_one_kernel_need_no_selector(tmp_path):
    scipy.io.savemat(tmp_path / "k.mat", {"sigma": 2.0, "psf": {"taps": scipy.sparse.csc_array(KERNEL)}})
    assert_reads(tmp_path / "k.mat", KERNEL)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(CostaError, match=r"k\.mat:2: no such file"):
        read_kernel(f"{tmp_path}/k.mat:2")


def test_levin_kernels_agree_between_mat_and_npy(real_data):
    for n in range(1, 9):
        assert_reads(f"{real_data}/kernels/Levin09.mat:{n}", np.load(real_data / f"kernels/levin_{n}.npy"))


def test_the_twelve_usrnet_kernels_are_read_as_stored(real_data):
    path = real_data / "kernels/kernels_12.mat"
    for n, expected in enumerate(scipy.io.loadmat(path)["kernels"][0], 1):
        assert_reads(f"{path}:{n}", expected)
