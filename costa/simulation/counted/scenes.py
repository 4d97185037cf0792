"""Structures that emit: from sparse and hard-edged to dense and smooth. They repeat beyond their borders."""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from costa.simulation.photographs import log_uniform

Shape = tuple[int, ...]


class Stage:
    """Draws the structures of one scene. `step` is the distance between planes, in pixels."""

    def __init__(self, shape: Shape, rng: np.random.Generator, step: float = 1.0) -> None:
        self.shape, self.rng, self.voxels, self.deep = shape, rng, math.prod(shape), shape[0] > 1
        self.spacing = np.array([step, 1, 1])
        z, y, x = torch.fft.fftfreq(shape[0], step), torch.fft.fftfreq(shape[1]), torch.fft.rfftfreq(shape[2])
        self.frequencies = z[:, None, None], y[:, None], x
        self.squared = z[:, None, None] ** 2 + y[:, None] ** 2 + x**2

    def softened(self, x: Tensor, width: float) -> Tensor:
        """By a sampled Gaussian, which has no negative taps."""
        for dim, step in enumerate(self.spacing):
            places = torch.fft.fftfreq(length := x.shape[dim]) * length * step
            taps = (-(places / width).square() / 2).exp()
            matrix = (taps * (taps > 1e-6))[(torch.arange(length)[:, None] - torch.arange(length)) % length]
            x = (x.movedim(dim, -1) @ (matrix / taps.sum())).movedim(-1, dim)
        return x

    def field(self, size: float, roughness: float | None = None) -> Tensor:
        """Gaussian, with a spread of 1: smooth below `size`, or else falling off there as a power of the frequency."""
        squared = self.squared
        if self.rng.random() < 0.3:  # drawn out along one direction
            along = sum(f * part for f, part in zip(self.frequencies, self._directions(1)[0].tolist(), strict=True))
            squared = squared + log_uniform(self.rng, 1, 30) * along**2
        scaled = (2 * math.pi * size) ** 2 * squared
        gain = (-scaled / 2).clamp(min=-30).exp() if roughness is None else (1 + scaled) ** (-roughness / 2)
        generator = torch.Generator().manual_seed(int(self.rng.integers(2**62)))
        spectrum = gain * torch.randn(gain.shape, dtype=torch.complex64, generator=generator)
        spectrum[0, 0, 0] = 0
        field = torch.fft.irfftn(spectrum, self.shape)
        return field / field.square().mean().sqrt().clamp(min=1e-15)

    def _directions(self, count: int, flat: float = 1.0) -> np.ndarray:
        directions = self.rng.normal(size=(count, 3)) * [flat * self.deep, 1, 1]
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _places(self, count: int) -> np.ndarray:
        return self.rng.random((count, 3)) * self.shape * [self.deep, 1, 1]

    def _drawn(self, places: np.ndarray, fluxes: np.ndarray, on_voxels: bool, add: bool = True) -> Tensor:
        places, image = places.round() if on_voxels else places, np.zeros(self.voxels, np.float32)
        first = np.floor(places).astype(int)
        for corner in [(0, 0, 0)] if on_voxels else product(range(1 + self.deep), (0, 1), (0, 1)):
            index = np.ravel_multi_index((first + corner).T, self.shape, mode="wrap")
            shares = (fluxes * (1 - abs(first + corner - places)).prod(1)).astype(np.float32)
            (np.add if add else np.maximum).at(image, index, shares)
        return torch.from_numpy(image).view(self.shape)

    def _sometimes_soft(self, x: Tensor, share: float) -> Tensor:
        return self.softened(x, log_uniform(self.rng, 0.35, 1.6)) if self.rng.random() < share else x

    def points(self) -> Tensor:
        """Stars and spots: alike, or over several orders of magnitude with the faint ones commonest."""
        rng = self.rng
        count = 1 + int(self.voxels * log_uniform(rng, *((3e-4, 5e-3) if self.deep else (5e-4, 3e-2))))
        fluxes = rng.random(count) ** -rng.uniform(0.5, 1.3) if rng.random() < 0.5 else rng.uniform(0.2, 1, count)
        return self._sometimes_soft(self._drawn(self._places(count), fluxes, rng.random() < 0.55), 0.8)

    def pairs(self) -> Tensor:
        """Points with a neighbour about as near as can be resolved."""
        rng = self.rng
        count = 1 + int(self.voxels * log_uniform(rng, *((1e-4, 2e-3) if self.deep else (5e-4, 8e-3))))
        places, fluxes = self._places(count), rng.uniform(0.2, 1, count)
        neighbours = places + self._directions(count) * rng.uniform(1.5, 6, (count, 1)) / self.spacing
        fluxes = np.concatenate([fluxes, fluxes * rng.uniform(rng.uniform(0.1, 1), 1, count)])
        return self._sometimes_soft(self._drawn(np.concatenate([places, neighbours]), fluxes, rng.random() < 0.4), 0.7)

    def spots(self) -> Tensor:
        """A few, to lie faintly beside other structures."""
        rng = self.rng
        count = 2 + int(self.voxels * log_uniform(rng, *((1e-4, 1e-3) if self.deep else (5e-4, 6e-3))))
        fluxes = np.exp(rng.uniform(-rng.uniform(0.3, 4), 0, count))
        return self.softened(self._drawn(self._places(count), fluxes, rng.random() < 0.2), rng.uniform(0.3, 0.9))

    def _tangents(self, count: int, length: int, straight_share: float) -> np.ndarray:
        """(count, length, 3), of unit length: along curves, or lines, or parallel lines, or lines along the axes."""
        rng = self.rng
        directions, bend = self._directions(count, rng.uniform(0.1, 1)), log_uniform(rng, 0.01, 0.25)
        if rng.random() < straight_share:
            along_axes = np.eye(3)[rng.integers(1 - self.deep, 3, count)]
            directions = (directions, directions[[0] * count], along_axes)[rng.integers(3)]
            bend = 0
        tangents = directions[:, None] + (bend * rng.normal(size=(count, length, 3)) * [self.deep, 1, 1]).cumsum(1)
        return tangents / (np.linalg.norm(tangents, axis=2, keepdims=True) + 1e-9)

    def _strands(self, tangents: np.ndarray, section: np.ndarray) -> Tensor:
        """Sweeps points (count or 1, length or 1, n, 3) along each curve, in steps of half a pixel."""
        rng, count = self.rng, len(tangents)
        places = self._places(count)[:, None, None] + (tangents.cumsum(1)[:, :, None] / 2 + section) / self.spacing
        fluxes = np.repeat(rng.uniform(rng.uniform(0.1, 1), 1, count), places[0, ..., 0].size)
        hard = rng.random() < 0.4
        return self._drawn(places.reshape(-1, 3), fluxes, hard, add=not hard or rng.random() < 0.3)

    def filaments(self) -> Tensor:
        rng, length = self.rng, int(self.rng.integers(30, 200))
        count = 1 + int(self.voxels * log_uniform(rng, 0.003, 0.04 if self.deep else 0.15) / length)
        return self._sometimes_soft(self._strands(self._tangents(count, length, 0.25), np.zeros((1, 1, 1, 3))), 0.7)

    def tubes(self) -> Tensor:
        """With thin walls, round or square; or only two opposite lines of those, as always in a plane."""
        rng, length = self.rng, int(self.rng.integers(30, 140))
        radius = log_uniform(rng, 0.9, 4)
        around = 2 * math.ceil(5 * radius) if self.deep and rng.random() < 0.75 else 2
        count = 1 + int(self.voxels * log_uniform(rng, 0.01, 0.15) / (length * around))
        tangents = self._tangents(count, length, 0.6)
        across = np.cross(tangents, [1, 0.01 * self.deep, 0])
        across /= np.linalg.norm(across, axis=2, keepdims=True) + 1e-9
        angles = 2 * math.pi * np.arange(around) / around
        outline = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        if rng.random() < 0.4:
            outline /= abs(outline).max(1, keepdims=True)
        section = radius * outline @ np.stack([across, np.cross(tangents, across)], axis=2)
        return self._sometimes_soft(self._strands(tangents, section), 0.4)

    def texture(self) -> Tensor:
        """Positive, and about 1."""
        rng = self.rng
        fractal = rng.random() < 0.6
        field = self.field(log_uniform(rng, 2, 20), rng.uniform(1, 3)) if fractal else self.field(rng.uniform(0.7, 3))
        field = log_uniform(rng, 0.08, 1.0) * field
        return field.exp() if rng.random() < 0.6 else (1 + field).clamp(min=0)

    def bodies(self) -> Tensor:
        """Ellipsoids: solid, hollow or fading like galaxies, side by side or hiding each other."""
        rng, image = self.rng, torch.zeros(self.shape)
        radius, kind, hide = log_uniform(rng, 1.5, 14), rng.integers(4), rng.random() < 0.5
        size = radius**2 * (4 * radius / self.spacing[0] if self.deep else 3)
        count = 2 + min(int(self.voxels * log_uniform(rng, 0.02, 2) / size), 40)
        for place in self._places(count):
            radii = radius * np.exp(rng.normal(0, 0.3) + rng.normal(0, 0.2, 3)) / self.spacing
            halves = np.minimum(np.ceil(radii * (2.5 if kind == 3 else 1.4)), (np.array(self.shape) - 1) // 2)
            spans = [
                torch.arange(-int(half), int(half) + 1) + round(at) for half, at in zip(halves, place, strict=True)
            ]
            z, y, x = ((span - at) / r for span, at, r in zip(spans, place.tolist(), radii.tolist(), strict=True))
            distance = (z[:, None, None] ** 2 + y[:, None] ** 2 + (x + rng.normal(0, 0.3) * y[:, None]) ** 2).sqrt()
            inside = ((1 - distance) * radius * rng.uniform(1, 4) + 0.5).clamp(0, 1)
            if kind == 2:
                inside = inside * ((distance - 1) * radius + rng.uniform(1.3, 3)).clamp(rng.uniform(0, 0.3), 1)
            elif kind == 3:
                inside = ((-3 * distance ** rng.uniform(0.6, 2)).exp() - 0.01).clamp(min=0)
            z, y, x = (span % length for span, length in zip(spans, self.shape, strict=True))
            where = z[:, None, None], y[:, None], x
            image[where] = image[where] * (1 - inside * hide) + rng.uniform(0.15, 1) * inside
        return self._sometimes_soft(image * self.texture() if rng.random() < 0.55 else image, 0.4)

    def tissue(self) -> Tensor:
        """Patches with edges, or the membranes between them."""
        rng = self.rng
        size = log_uniform(rng, 1.5, 9)
        field = self.field(size) if rng.random() < 0.6 else self.field(2 * size, rng.uniform(2.5, 4))
        field = (field - rng.uniform(-0.5, 1.3)) * size
        if rng.random() < 0.35:
            image = (-(field / rng.uniform(0.3, 1.2)).square()).clamp(min=-30).exp()
        else:
            image = (field * log_uniform(rng, 0.1, 10)).clamp(0, 1)
        return image * self.texture() if rng.random() < 0.6 else image

    def blocks(self) -> Tensor:
        """Boxes and bars along the axes, as in test targets: solid, or with walls of one voxel."""
        rng, image, largest = self.rng, torch.zeros(self.shape), log_uniform(self.rng, 3, 40)
        hollow = rng.random() < 0.4
        for place in self._places(int(rng.integers(2, 30))).astype(int):
            sides = np.exp(rng.uniform(0, math.log(largest), 3)) * rng.permutation([1, 1, rng.uniform(1, 5)])
            box = image[tuple(slice(at, at + int(side) + 2 * hollow) for at, side in zip(place, sides, strict=True))]
            box.fill_(rng.uniform(0.2, 1))
            if hollow:
                box[slice(1, -1) if self.deep else 0, 1:-1, 1:-1] = 0
        return self._sometimes_soft(image, 0.3)

    def nuclei(self, inside: Shape) -> Tensor:
        """Large bodies, far from most of the scene: one within the first `inside` voxels, or several anywhere."""
        rng = self.rng
        if rng.random() < 0.5:
            z, y, x = (
                (torch.arange(whole) - rng.uniform(0.2, 0.8) * n) / (rng.uniform(0.15, 0.4) * n) * (whole > 1)
                for whole, n in zip(self.shape, inside, strict=True)
            )
            depth = (1 - (z[:, None, None] ** 2 + y[:, None] ** 2 + x**2).sqrt()) * rng.uniform(5, 30)
        else:
            size = rng.uniform(6, 16)
            depth = (self.field(size) - rng.uniform(0.3, 1.5)) * size * rng.uniform(0.4, 2)
        return depth.clamp(0, 1) * (self.texture() if rng.random() < 0.65 else 1)

    def nebula(self) -> Tensor:
        """Or a cell's cytoplasm: positive everywhere, and smooth or with wisps."""
        rng = self.rng
        roughness = rng.uniform(2.2, 4) if rng.random() < 0.75 else None
        return (rng.uniform(0.05, 1) * self.field(log_uniform(rng, 5, 30), roughness)).exp()

    def enclosed(self, x: Tensor, inside: Shape) -> Tensor:
        """With nothing beyond the first `inside` voxels, or near their borders, along some axes."""
        for dim in (0,) if self.deep and self.rng.random() < 0.4 else range(1 - self.deep, 3):
            margin, places = int(self.rng.integers(inside[dim] // 4 + 1)), torch.arange(self.shape[dim])
            x = x * ((places >= margin) & (places < inside[dim] - margin)).view(-1, *[1] * (2 - dim))
        return x

    def structure(self, inside: Shape) -> Tensor:
        """Of any kind."""
        # The odds of each kind, in a plane and in a volume.
        kinds = {
            self.points: (30, 15),
            self.pairs: (9, 6),
            self.filaments: (10, 18),
            self.tubes: (7, 17),
            self.bodies: (15, 15),
            self.tissue: (10, 8),
            self.texture: (8, 5),
            self.blocks: (3, 6),
            lambda: self.nuclei(inside): (8, 14),
        }
        odds = np.array([each[self.deep] for each in kinds.values()])
        structure = list(kinds)[self.rng.choice(len(kinds), p=odds / odds.sum())]()
        return self.enclosed(structure, inside) if self.rng.random() < 0.3 else structure
