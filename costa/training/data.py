"""The LightningDataModule."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from costa.checks import check_positive
from costa.datasets.locate import find_images
from costa.datasets.pictures import load_picture
from costa.errors import CostaError
from costa.training.measurement_files import MeasurementStream, is_measurements, picked, read_measurements
from costa.training.patches import PatchStream, SeedStream
from costa.training.signals import outlive_signals, stop_signals

SIMULATED_TRIALS = 16


class _Shard(Dataset[tuple[int, Any]]):
    """One rank's images, with their indices. Blanks even out the ranks, where duplicates would skew the means."""

    def __init__(self, images: list[Callable[[], Any]], rank: int, ranks: int) -> None:
        self.images, self.rank, self.ranks = images, rank, ranks

    def __len__(self) -> int:
        return -(-len(self.images) // self.ranks)

    def __getitem__(self, item: int) -> tuple[int, Any]:
        index = item * self.ranks + self.rank
        return index, self.images[index]() if index < len(self.images) else None


class _Steps(DistributedSampler[int]):
    """The numbers of the batches to come. Being a DistributedSampler keeps Lightning from sharding them again."""

    def __init__(self, first: Callable[[], int]) -> None:
        self.first = first

    def __iter__(self) -> Iterator[int]:
        return count(self.first())

    def __len__(self) -> int:
        raise TypeError("the patch stream has no end")


class ImageData(LightningDataModule):
    """Streams training patches from folders of images, and serves whole images for validation and tests.

    Args:
        train: Data set names or folders, or parts such as NAME[:80]. With model.physics, also .npz files of x and y.
        validation: One of the same.
        test: One of the same.
        root: Where the data sets lie; COSTA_DATA if not set.
        exclude: File names to leave out of training.
        patch_size: The side of a training patch.
        batch_size: Patches per step, over all devices together.
        validation_crop: Validate on central crops of this size, to save time.
        workers: Loader processes for each device.
        seed: Fixes every patch, kernel and noise sample.
        patches_per_image: Patches cut from each decoded image; null for more, the larger the files. Fewer vary more.
        resize: First bring each image's shorter side to this many pixels.
        augment: Turn and flip the patches at random.
    """

    def __init__(
        self,
        train: tuple[str, ...] = ("BSD400",),
        validation: str = "BSD32",
        test: str = "CBSD68",
        root: str | None = None,
        exclude: tuple[str, ...] = ("12003.jpg",),  # set3c's starfish is a crop of this BSD400 image
        patch_size: int = 128,
        batch_size: int = 16,
        validation_crop: int | None = None,
        workers: int = 0,
        seed: int = 0,
        patches_per_image: int | None = None,
        resize: int | None = None,
        augment: bool = True,
    ) -> None:
        super().__init__()
        check_positive(batch_size=batch_size, validation_crop=validation_crop, patches_per_image=patches_per_image)
        check_positive(resize=resize)
        if not train or patch_size < 12 or workers < 0 or seed < 0:
            raise CostaError("data needs a training set, a patch_size of 12 or more, and no negative workers or seed")
        self.train = tuple(map(str, [train] if isinstance(train, str | Path) else train))
        self.validation, self.test, self.exclude = str(validation), str(test), exclude
        self.root = Path(root).expanduser() if root else None
        self.patch_size, self.batch_size, self.validation_crop = patch_size, batch_size, validation_crop
        self.workers, self.seed, self.patches_per_image = workers, seed, patches_per_image
        self.resize, self.augment = resize, augment

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    @property
    def _uses_images(self) -> bool:
        return getattr(self.trainer and self.trainer.lightning_module, "uses_images", True)

    def _measurements(self, names: tuple[str, ...]) -> dict[str, Any]:
        if self.trainer and not getattr(self.trainer.lightning_module, "has_physics", True):
            raise CostaError(f"{names[0]} holds measurements, so it needs model.physics")
        return read_measurements(names, self.root)

    def _stream(self) -> SeedStream:
        rank, ranks = self._place
        if self.batch_size % ranks:
            raise CostaError(f"the batch of {self.batch_size} cannot be split evenly among {ranks} devices")
        draw = getattr(self.trainer.lightning_module, "draw", None) if self.trainer else None
        indices = range(rank, self.batch_size, ranks)
        if not self._uses_images:
            return SeedStream(self.patch_size, indices, self.seed, draw)
        if any(map(is_measurements, self.train)):
            return MeasurementStream(self._measurements(self.train), indices, self.seed)
        files = [file for name in self.train for file in find_images(name, self.root) if file.name not in self.exclude]
        if not files:
            raise CostaError("data.exclude leaves no training image")
        stream = PatchStream(
            files, self.patch_size, indices, self.seed, draw, self.patches_per_image, self.resize, self.augment
        )
        stream.decode(np.random.default_rng(0))
        return stream

    def setup(self, stage: str) -> None:
        """Fails now, and on every rank alike, if any data would fail later."""
        if stage == "fit":
            self.stream = self._stream()
        crop = None if stage == "test" else self.validation_crop
        self.held_out: list[Callable[[], Any]] = []
        if not self._uses_images:
            self.held_out = [partial(torch.empty, 1, 0, *[crop or self.patch_size] * 2)] * SIMULATED_TRIALS
        elif stage != "fit" or not self.trainer or self.trainer.limit_val_batches:
            name = self.test if stage == "test" else self.validation
            if is_measurements(name):
                arrays = self._measurements((name,))
                self.held_out = [partial(picked, arrays, [row]) for row in range(len(arrays["y"]))]
            else:
                self.held_out = [
                    partial(load_picture, file, crop, 3, self.resize) for file in find_images(name, self.root)
                ]
        for load in self.held_out:
            load()

    def _batches_done(self) -> int:
        return self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0

    def train_dataloader(self) -> DataLoader:
        return DataLoader(
            self.stream,
            batch_size=None,
            sampler=_Steps(self._batches_done),
            num_workers=self.workers,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type not in ("cpu", "mps"),
            worker_init_fn=partial(outlive_signals, stop_signals(self.trainer)),
        )

    def val_dataloader(self) -> DataLoader:
        shard = _Shard(self.held_out, *self._place)
        return DataLoader(shard, batch_size=None, sampler=DistributedSampler(shard, 1, 0, shuffle=False))

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()
