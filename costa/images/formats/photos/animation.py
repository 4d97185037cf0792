"""Animations, as whole frames with their timing."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from costa.errors import CostaError
from costa.images.formats.arrays import check_frame_count
from costa.images.formats.format import Contents, Source
from costa.images.metadata import Kept
from costa.images.stack import Arrangement, Stack


@dataclass(frozen=True)
class Timing:
    plays: int
    """0 for ever."""
    durations: dict[int, float]
    """In milliseconds. Each is known once its frame is decoded."""


def animated(image: Image.Image, first: Source, plays: int) -> Contents:
    """`first` alone, if the file is no animation."""
    if (count := getattr(image, "n_frames", 1)) == 1:
        return Contents([first])
    check_frame_count(count)
    mode = ("L" if image.mode in ("L", "LA") and image.format != "GIF" else "RGB") + "A" * image.has_transparency_data
    timing, start = Timing(plays, {}), int(bool(image.info.get("default_image")))

    def decode(index: int) -> np.ndarray:
        with warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning):
            image.seek(index)
        if image.size != (first.width, first.height):  # Pillow would enlarge the canvas, past any limit.
            raise CostaError(f"it is corrupt: frame {index + 1} lies outside its canvas")
        samples = np.atleast_3d(np.array(image.convert(mode)))
        timing.durations[index] = image.info.get("duration", 0)
        return samples

    notes = ("its still picture, for viewers that cannot animate, is left out",) * start
    return Contents(
        [replace(first, decode=partial(decode, index), channels=mode) for index in range(start, count)],
        Arrangement(shape=(count - start,), axes="T", headers={Kept.TIMING: timing}, notes=notes),
    )


def timing_options(stack: Stack) -> dict[str, Any]:
    """Under Pillow's names."""
    if (timing := stack.arrangement.headers.get(Kept.TIMING)) is None or len(stack.frames) == 1:
        return {}
    return {"loop": timing.plays, "duration": [round(time) for _, time in sorted(timing.durations.items())]}
