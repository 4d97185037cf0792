"""A volume in blocks: against the same volume whole, and against one ten times the size."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from benchmarks.measuring import Rows, usage_of
from benchmarks.photon_limited import scenes
from benchmarks.volumes import decibels
from costa.restoration.solving.photon_limited import BLOCK_VOXELS

SHAPE, PEAK = (32, 240, 264), 300


def specimen(folder: Path, psf: np.ndarray, shape: tuple[int, int, int] = SHAPE) -> tuple[np.ndarray, torch.Tensor]:
    """Filaments as a camera counts them, and their truth. The PSF is left in the folder."""
    np.save(folder / "psf.npy", psf)
    y, truth = scenes.imaged("filaments", psf, PEAK, shape, 0)
    return y[0, 0].round().numpy().astype(np.uint16), truth


def mirrored(y: np.ndarray, times: tuple[int, int, int]) -> np.ndarray:
    return np.pad(y, [(0, (count - 1) * length) for count, length in zip(times, y.shape, strict=True)], "symmetric")


def _seam(error: torch.Tensor, whole_error: torch.Tensor) -> float:
    """The worst plane, row or column: the error of the blocks there, over that of the whole volume."""
    others = (0, 1, 2, 3), (0, 1, 2, 4), (0, 1, 3, 4)
    return max((error.square().mean(dims) / whole_error.square().mean(dims)).max().sqrt().item() for dims in others)


def measure(shape: tuple[int, int, int] = SHAPE, block: int = BLOCK_VOXELS, warm_up: int = 2) -> Rows:
    import zarr

    with TemporaryDirectory() as name:
        folder = Path(name)

        def restored(y: np.ndarray, most: float = block) -> tuple[float, float, torch.Tensor]:
            zarr.save_array(folder / "in.zarr", y, overwrite=True)
            options = "--kernel", folder / "psf.npy", "--dtype", "float32", "--overwrite", "--block", most
            usage = usage_of("restore", folder / "in.zarr", "-o", folder / "out.zarr", *options, threads=1)
            corner = zarr.open_array(folder / "out.zarr" / "0")[:, : shape[1], : shape[2]]
            return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6, torch.from_numpy(corner)[None, None]

        y, truth = specimen(folder, scenes.widefield(), shape)
        start_up = min(restored(y[:8, :64, :64])[0] for _ in range(warm_up))  # the first may compile the kernels
        time, memory, whole = restored(y)
        cut = restored(y, y.size * 0.6)[2]
        yield "dB that blocks lose to the whole", decibels(whole, truth) - decibels(cut, truth), "≤ 0.1"
        yield "The same: error in the worst slice, over the whole's", _seam(cut - truth, whole - truth), "about 1"
        # A mirrored image is that of no scene. The kernel reaches through the whole depth, so no mirror lies there.
        large_time, large_memory, sampled = restored(mirrored(y, (1, 5, 2)))
        inside = np.s_[..., : shape[1] - 40, : shape[2] - 40]
        lost = decibels(whole[inside], truth[inside]) - decibels(sampled[inside], truth[inside])
        yield "As a corner of one ten times the size: dB lost", lost, "≤ 0.1"
        yield "Ten times the size: CPU time, without start-up", (large_time - start_up) / (time - start_up), "≤ 12"
        yield "Ten times the size: peak memory", large_memory / memory, "≤ 1.5"
        yield "Ten times the size: peak GB", large_memory, "≤ 4"
        each = (large_time - start_up) / (10 * y.size)
        yield "Time for each voxel in blocks, over a volume that is whole", each * y.size / (time - start_up), "≤ 2"
        yield "CPU microseconds for each voxel in blocks", 1e6 * each, ""
        y, truth = specimen(folder, scenes.widefield(), (5 * shape[0], shape[1] // 3, shape[2] // 3))
        whole, cut = restored(y)[2], restored(y, y.size * 0.5)[2]
        yield "A deep volume, cut across its depth: dB lost", decibels(whole, truth) - decibels(cut, truth), "≤ 0.1"
        yield "The same: error in the worst slice, over the whole's", _seam(cut - truth, whole - truth), "about 1"
