"""Recognise the same picture after re-encoding, resizing, turning, mirroring or conversion to grey."""

import numpy as np
from PIL import Image
from scipy.ndimage import laplace

SIDE = 32
# Distinct Berkeley photographs score at most 0.31, and JPEG copies at quality 10 at least 0.97.
THRESHOLD = 0.8


def fingerprint(image: np.ndarray) -> np.ndarray:
    """The Laplacian of a grey thumbnail of a uint8 RGB image, with unit norm, or zero if it is blank.

    Thumbnails themselves would match any two pictures with a bright sky over dark background.
    """
    thumbnail = Image.fromarray(image).convert("F").resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    detail = laplace(np.asarray(thumbnail))
    norm = np.linalg.norm(detail)
    return detail / norm if norm > 1 else np.zeros_like(detail)


def similarity(first: list[np.ndarray], second: list[np.ndarray]) -> np.ndarray:
    """The correlation of each pair of fingerprints, in the best of the eight orientations."""
    rows = np.reshape(first, (-1, SIDE**2))
    columns = np.reshape(second, (-1, SIDE, SIDE))
    views = [np.rot90(side, turns, (1, 2)) for side in (columns, columns[:, ::-1]) for turns in range(4)]
    return np.max([rows @ view.reshape(-1, SIDE**2).T for view in views], axis=0)


def same_pictures(first: list[np.ndarray], second: list[np.ndarray]) -> list[tuple[int, int]]:
    return [(int(i), int(j)) for i, j in np.argwhere(similarity(first, second) > THRESHOLD)]
