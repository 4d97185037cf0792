"""Pictures that no camera took: text, line art, screenshots and patterns. Each is (1, 3, side, side)."""

import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

Colour = tuple[int, ...]


def _colour(rng: np.random.Generator, light: bool) -> Colour:
    draw, extreme = rng.random(), 255 * light
    away = np.zeros(3) if draw < 0.4 else np.full(3, rng.integers(70)) if draw < 0.7 else rng.integers(0, 130, 3)
    return tuple(int(abs(extreme - each)) for each in away)


def _write(pen: ImageDraw.ImageDraw, box: list[int], ink: Colour, rng: np.random.Generator) -> None:
    size, letters = (
        int(8 * 4 ** (rng.random() ** 2)),
        list(4 * string.ascii_lowercase + string.printable[:75] + 25 * " "),
    )
    font = ImageFont.load_default_imagefont() if rng.random() < 0.25 else ImageFont.load_default(size)
    pen.fontmode = "1" if rng.random() < 0.15 else "L"
    for top in range(box[1], box[3], int(max(size, 10) * rng.uniform(1.1, 2))):
        count = int(2 * (box[2] - box[0]) / size * rng.uniform(0.4, 1))
        pen.text((box[0], top), "".join(rng.choice(letters, count)), ink, font)


def _sketch(pen: ImageDraw.ImageDraw, side: int, ink: Colour, rng: np.random.Generator) -> None:
    for _ in range(int(side * rng.uniform(0.03, 0.3))):
        points, width = rng.integers(-side // 4, side + side // 4, (2, 2)), int(rng.choice((1, 1, 2, 3)))
        if (draw := rng.random()) < 0.5:
            pen.line(points.ravel().tolist(), ink, width)
        else:
            shape = pen.ellipse if draw < 0.8 else pen.rectangle
            shape(np.sort(points, 0).ravel().tolist(), outline=ink, width=width)


def graphic(side: int, rng: np.random.Generator) -> Tensor:
    """A page, a drawing or a screen with panels. Some are drawn large and reduced, which softens their edges."""
    light, large = rng.random() < 0.75, side * (2 if rng.random() < 0.3 else 1)
    pen, draw = ImageDraw.Draw(picture := Image.new("RGB", (large, large), _colour(rng, light))), rng.random()
    if draw < 0.3:
        _write(pen, [0, 0, large, large], _colour(rng, not light), rng)
    elif draw < 0.55:
        _sketch(pen, large, _colour(rng, not light), rng)
    for _ in range(int(rng.integers(3, 10)) if draw >= 0.55 else 0):
        box, pale = np.sort(rng.integers(-10, large + 10, (2, 2)), 0).ravel().tolist(), light ^ (rng.random() < 0.2)
        pen.rounded_rectangle(box, int(rng.integers(6)), _colour(rng, pale), _colour(rng, rng.random() < 0.5))
        _write(pen, [box[0] + 4, box[1] + 3, box[2], box[3] - 10], _colour(rng, not pale), rng)
    return torch.from_numpy(np.array(picture.reduce(large // side))).permute(2, 0, 1)[None].float() / 255


def pattern(side: int, rng: np.random.Generator) -> Tensor:
    """A weave or a halftone: a small tile, repeated."""
    tile = torch.from_numpy(rng.random((1, 3 if rng.random() < 0.3 else 1, *rng.integers(1, 9, 2) + np.array([0, 1]))))
    tile = tile.round() if rng.random() < 0.4 else tile
    return tile.float().repeat(1, 1, side, side)[..., :side, :side].expand(1, 3, -1, -1)
