"""An endless stream of augmented patches. Each is a function of (seed, step, index in the global batch)."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import Dataset

from costa.datasets.pictures import load_bytes
from costa.errors import CostaError

# Each place in the batch cycles through this many decoded images. One, two or four workers share none.
LANES = 4
# Decoding takes time in proportion to a file's size, so a larger file must give more patches.
BYTES_PER_PATCH = 6_000


class Batch(TypedDict):
    patches: Tensor  # (B, H, W, C), from 0 to 255: RGB in uint8, or floats from a user's loader
    seeds: list[int]  # one for each patch's noise and kernel
    shared_seed: int  # for what a whole batch must agree on
    drawn: NotRequired[dict[str, Any]]  # what the objective's Draw made of the above


Draw = Callable[[Batch], dict[str, Any]]


class SeedStream(Dataset[Batch]):
    """Item k is this rank's part of the batch of step k, so sharding and resuming need no state. It has no pixels."""

    def __init__(self, size: int, indices: range, seed: int, draw: Draw | None = None) -> None:
        self.size, self.indices, self.seed, self.draw = size, indices, seed, draw

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    def _patches(self, step: int, rngs: list[np.random.Generator]) -> np.ndarray:
        return np.empty((len(rngs), self.size, self.size, 0), np.uint8)

    def __getitem__(self, step: int) -> Batch:
        rngs = [self._rng(2, step, index) for index in self.indices]
        batch = Batch(
            patches=torch.from_numpy(self._patches(step, rngs)),
            seeds=[int(rng.integers(2**62)) for rng in rngs],
            shared_seed=int(self._rng(3, step).integers(2**62)),
        )
        if self.draw:
            # An expanded tensor cannot be pinned for a GPU.
            batch["drawn"] = apply_to_collection(self.draw(batch), Tensor, Tensor.contiguous)
        return batch


class PatchStream(SeedStream):
    """The same, with patches of `files`."""

    def __init__(
        self,
        files: list[Path],
        size: int,
        indices: range,
        seed: int,
        draw: Draw | None = None,
        patches_per_decode: int | None = None,
        resize: int | None = None,
        augment: bool = True,
    ) -> None:
        super().__init__(size, indices, seed, draw)
        self.files, self.resize, self.augment = files, resize, augment
        mean_bytes = sum(file.stat().st_size for file in files) // len(files)
        self.patches_per_decode = patches_per_decode or max(1, mean_bytes // BYTES_PER_PATCH)
        self.unreadable = torch.zeros(len(files), dtype=torch.bool).share_memory_()  # one warning among all workers
        self._decoded: dict[tuple[int, int], tuple[int, np.ndarray]] = {}

    def decode(self, rng: np.random.Generator) -> np.ndarray:
        """A random readable image, no smaller than a patch."""
        while not self.unreadable.all():
            choice = int(rng.integers(len(self.files)))
            if self.unreadable[choice]:
                continue
            try:
                image = load_bytes(self.files[choice], self.resize)
            except CostaError as error:
                self.unreadable[choice] = True
                warnings.warn(f"skipping a training image: {error}", stacklevel=1)
                continue
            missing = [(0, max(0, self.size - length)) for length in image.shape[:2]]
            return np.pad(image, [*missing, (0, 0)], "symmetric") if min(image.shape[:2]) < self.size else image
        raise CostaError(f"none of the {len(self.files)} training images is readable, such as {self.files[0]}")

    def _image(self, step: int, index: int) -> np.ndarray:
        visit, lane = divmod(step, LANES)
        # Staggered, so that the decodes do not all fall on one step.
        turn = (visit + int((index * LANES + lane) * 0.618 % 1 * self.patches_per_decode)) // self.patches_per_decode
        if self._decoded.get((index, lane), (-1,))[0] != turn:
            self._decoded[index, lane] = turn, self.decode(self._rng(1, index, lane, turn))
        return self._decoded[index, lane][1]

    def _patches(self, step: int, rngs: list[np.random.Generator]) -> np.ndarray:
        patches = np.empty((len(self.indices), self.size, self.size, 3), np.uint8)
        for patch, index, rng in zip(patches, self.indices, rngs, strict=True):
            image = self._image(step, index)
            top, left = (rng.integers(length - self.size + 1) for length in image.shape[:2])
            crop = image[top : top + self.size, left : left + self.size]
            if self.augment:
                crop = np.rot90(crop, int(rng.integers(4)))
                crop = crop[::-1] if rng.integers(2) else crop
            for colour in range(3):  # numpy copies a turned image far faster plane by plane
                patch[..., colour] = crop[..., colour]
        return patches
