import numpy as np
import pytest
import tifffile
from scipy.special import j1

from costa.errors import CostaError
from costa.images.formats import kernel_files
from costa.images.formats.kernel_files import read_kernel
from costa.images.formats.kernel_writing import write_kernel
from costa.operators.kernels.corrections import correct, read_corrected_kernels, veil_warning
from costa.operators.kernels.framing import shift_warning, without_margin
from costa.operators.kernels.generated import random_kernel


def read_corrected_kernel(path):
    (kernel,), notes = read_corrected_kernels(path)
    return kernel.taps, notes


def radius(size):
    offsets = np.arange(size) - size // 2
    return np.hypot(offsets[:, None], offsets) + 1e-9


def distance(one, other):
    return np.abs(one / one.sum() - other / other.sum()).sum()


def noise(kernel, level):
    return np.random.default_rng(0).normal(0, level, kernel.shape)


BEAD = np.exp(-(radius(33) ** 2) / 8)
HOOK = np.zeros((24, 31))  # With no symmetry and one even side, so that a flip or a wrong shift shows.
HOOK[12, 9:20], HOOK[8:12, 19], HOOK[13:16, 9] = np.linspace(0.5, 1, 11), 0.6, 0.4


@pytest.mark.parametrize("kernel", [BEAD, HOOK], ids=["bead", "hook"])
@pytest.mark.parametrize(
    ("export", "words"),
    [
        (lambda k: k + 0.1, ["background"]),
        (lambda k: 100 + 2000 * k + noise(k, 5), ["background"]),
        (lambda k: -50 + 2000 * k + noise(k, 5), ["background"]),
        (lambda k: k + noise(k, 0.01), ["background"]),
        (lambda k: (k + noise(k, 0.015)).clip(0), ["background"]),
        (lambda k: 255 - np.round(255 * k), ["inverted"]),
        (lambda k: 230 - 200 * k + noise(k, 1.5), ["inverted"]),
        (np.fft.ifftshift, ["corners"]),
        (lambda k: np.fft.ifftshift(k + 0.05 + noise(k, 0.002)), ["corners", "background"]),
    ],
    ids=["flat", "noisy", "negative", "subtracted", "clipped", "white", "scanned", "fft", "fft on a pedestal"],
)
def test_an_exported_kernel_is_recovered_and_the_correct_is_named(kernel, export, words):
    corrected, notes = correct(export(kernel))
    assert distance(corrected, kernel) < min(0.1, distance(export(kernel), kernel) / 3)
    assert len(notes) == len(words) and all(word in note for word, note in zip(words, notes, strict=True))


def exact_kernels():
    for size in (3, 5, 8, 9, 15, 33):
        r, line = radius(size), np.arange(size) - size // 2
        for width in (1, 1.6, 3, 6):
            yield np.exp(-(r**2) / (2 * width**2))
            yield np.round(255 * np.exp(-(r**2) / (2 * width**2)))
            yield (j1(1.4 * r / width) / r) ** 2
            yield 1 / (1 + (r / width) ** 2)
            yield (width + 0.5 - r).clip(0, 1)
            yield np.outer(*[np.sinc(line / (1.3 * width))] * 2)
        yield from (np.ones((size, size)), np.eye(size), 1.0 * ((size / 4 < r) & (r <= size / 2)))
        yield np.diff(np.arcsin(np.linspace(-1, 1, size + 1)))[None]  # a vibration
    yield np.array([[1.0, 0, 0, 0, 0, 0, 1]])
    rng = np.random.default_rng(0)
    yield from (random_kernel(rng, 1).double().numpy() for _ in range(20))


def test_exact_kernels_are_left_alone():
    for kernel in exact_kernels():
        corrected, notes = correct(kernel)
        assert corrected is kernel and not notes + shift_warning(kernel) + veil_warning(kernel)


def test_measured_and_estimated_shakes_are_left_alone(real_data):
    for path in [*real_data.glob("kernels/*.npy"), *real_data.glob("shaken/*_kernel.png")]:
        kernel, notes = read_corrected_kernel(path)
        assert np.array_equal(kernel, read_kernel(path)) and not notes + shift_warning(kernel)


def test_a_veil_that_may_be_real_is_named_and_left():
    veiled = BEAD + (noise(BEAD, 0.01) + 0.007).clip(0)
    assert not correct(veiled)[1] and "veil" in veil_warning(veiled)[0]


@pytest.mark.parametrize(
    ("shift", "words"), [((4, -3), "4.0 pixels up and 3.0 pixels right"), ((0, 2), "result 2.0 pixels left;")]
)
def test_a_kernel_off_centre_is_named_with_its_shift(shift, words):
    assert words in shift_warning(np.roll(BEAD, shift, (0, 1)))[0]


@pytest.mark.parametrize("padding", [((50, 50), (50, 50)), ((54, 47), (60, 41))])
def test_cutting_a_margin_moves_nothing(padding):
    wide = np.pad(HOOK, padding) / HOOK.sum()
    core, notes = without_margin(wide, 40, 48)
    assert core.shape[0] <= 40 and core.shape[1] <= 48 and "margin" in notes[0]
    np.testing.assert_allclose(
        np.pad(core, [[(w - c) // 2] for w, c in zip(wide.shape, core.shape, strict=True)]), wide
    )


def test_faint_wings_are_cut_to_fit_but_a_real_kernel_is_not():
    core, notes = without_margin((1 + (radius(201) / 3) ** 2) ** -2, 64, 64)
    assert core.shape == (63, 63) and "% of its weight" in notes[0]
    assert without_margin(np.ones((99, 3)), 64, 64)[0].shape == (99, 3)


def test_only_the_commands_reader_mends(tmp_path):
    tifffile.imwrite(tmp_path / "k.tif", BEAD + 1)
    assert distance(read_kernel(tmp_path / "k.tif"), BEAD + 1) < 1e-5
    assert distance(read_corrected_kernel(tmp_path / "k.tif")[0], BEAD) < 1e-5


@pytest.mark.parametrize("suffix", [".npy", ".png", ".tif", ".txt", ".csv"])
@pytest.mark.parametrize("kernel", [HOOK, np.ones((1, 1))])
def test_a_saved_kernel_reads_back(tmp_path, suffix, kernel):
    write_kernel((kernel / kernel.sum()).astype(np.float32), tmp_path / f"k{suffix}")
    read, notes = read_corrected_kernel(tmp_path / f"k{suffix}")
    assert read.shape == kernel.shape and distance(read, kernel) < 1e-4 and not notes


def test_text_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.delattr(kernel_files, "parse_matrix")
    (tmp_path / "k.txt").write_bytes(b"1 " * (kernel_files.MAX_TEXT_BYTES // 2 + 1))
    for function in (kernel_files.check_kernel_file, read_kernel):
        with pytest.raises(CostaError, match=r"k\.txt.*limit for a kernel as text is 8 MB"):
            function(str(tmp_path / "k.txt"))
