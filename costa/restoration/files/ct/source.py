"""A file of projections as the job's source: a slice for each row of the detector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from costa import __version__
from costa.diagnosis.sinogram import at_the_edges, find_centre, sinogram_noise
from costa.errors import CostaError
from costa.images.acquisition import Acquisition
from costa.images.formats.table import suffix_of
from costa.images.metadata import Metadata
from costa.images.stack import Arrangement, Frame, Stack, placeholder
from costa.images.writing import check_stack_writable, write_stack
from costa.operators.parallel_beam import Geometry
from costa.restoration.files.ct.reading import Projections, read_projections
from costa.restoration.files.ct.slices import Sinogram, line_integrals
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.options import BY_REGION, Options
from costa.restoration.files.pieces import Box
from costa.restoration.files.records import Record
from costa.restoration.files.sinks.disk import DiskSink
from costa.restoration.files.sinks.layout import Layout
from costa.restoration.files.sinks.memory import MemorySink
from costa.restoration.files.sinks.target import Target
from costa.restoration.files.sinks.unfinished import digest, network_settings
from costa.restoration.files.source import Extra, Share, Sink, Survey
from costa.restoration.method import Method

SURVEYED_ROWS = 8
# An object that absorbs this share of its most at the detector's edge goes on beyond it, and gets a wider image.
TRUNCATED, WIDER = 0.1, 1.5
# All views see the same object, so their sums differ by far less than this share.
UNEVEN = 0.15
# Phase contrast, beam hardening and vibration, as a share of the signal. Left out, they are drawn as streaks.
MODEL_ERROR = 0.015


@dataclass(frozen=True, eq=False)
class _Row:
    number: int
    projections: Projections
    open_beam: float | None  # its count, where there are no flats; None if the file holds line integrals
    geometry: Geometry
    noise: float | None

    @property
    def planes(self) -> tuple[int]:
        return (self.number,)

    @property
    def place(self) -> dict[str, int]:
        return {"slice": self.number}

    def layout(self, method: Method) -> Layout:
        return Layout.uncut((self.geometry.bins, self.geometry.bins))

    def read(self, box: Box | None) -> Sinogram:
        counts, flats = self.projections.counts(self.number)
        beam = self.open_beam if flats is None else flats.mean(0)
        integrals, weights = line_integrals(counts, beam)
        noise = sinogram_noise(integrals, weights)
        if flats is not None and len(flats) > 2:  # Fine structure can pass for noise, and the flats have none.
            noise = min(noise, sinogram_noise(*line_integrals(flats, beam)))
        level = math.hypot(noise, MODEL_ERROR * np.quantile(weights * integrals, 0.99))
        return Sinogram(integrals, weights, self.geometry, level if self.noise is None else self.noise)

    def store(self, box: Box | None, x: np.ndarray | None, keeps_flux: bool, frames: Sequence[Frame]) -> Overflow:
        frames[0].samples[..., 0] = 0 if x is None else x[0, 0]
        return Overflow()


def _open_beam(counts: np.ndarray, record: Record) -> float | None:
    """With no flats, the edges tell: an object is darker than they are in counts, and brighter in line integrals."""
    counts = np.nan_to_num(counts)
    if at_the_edges(counts).mean() <= counts.mean():
        record.notes.append("there are no flats, and the object is bright, so it was taken for line integrals")
        return None
    record.notes.append("there are no flats, so the brighter edge of the detector was taken for the open beam")
    return float(at_the_edges(counts).max())


def _sink(output: Path, rows: int, bins: int, options: Options, settings: dict[str, object]) -> Sink:
    spacing = (None, None, None) if options.spacing is None else (options.spacing[0], *options.spacing)[-3:]
    metadata = Metadata(channels="L", acquisition=Acquisition(spacing=spacing))  # type: ignore[arg-type]
    arrangement = Arrangement(shape=(rows,), axes="Z") if rows > 1 else Arrangement()
    if suffix_of(output) in BY_REGION:
        target = Target(output, (bins, bins), np.dtype(np.float32), [metadata] * rows, arrangement)
        return DiskSink(target, settings, options.skip_existing)
    stack = Stack([Frame(plane, metadata) for plane in np.zeros((rows, bins, bins, 1), np.float32)], arrangement)
    check_stack_writable(stack, output)
    return MemorySink(output, stack, partial(write_stack, stack, output), "slices")


def _residual(views: int, rows: int, bins: int, path: Path) -> Extra:
    """Shaped like the projections. Those of one row are a sinogram."""
    size, shape = ((rows, bins), (views,)) if rows > 1 else ((views, bins), ())
    plane = Frame(placeholder(size, np.float32), Metadata(channels="L"))
    check_stack_writable(stack := Stack([plane] * math.prod(shape), Arrangement(shape=shape)), path)

    def arranged(row: _Row, share: Share) -> Share:
        return Share(range(views), row.number, 0, share.samples.swapaxes(1, 2))

    return Extra(stack, arranged if rows > 1 else None)


def survey_projections(source: Path, output: Path, options: Options, record: Record) -> Survey:
    """All slices share what a few rows tell. A report shows the one of those that absorbs most."""
    projections = read_projections(source, options)
    views, rows, bins = projections.views.shape
    if projections.views.is_sinogram:
        record.notes.append("it is one image, and was taken for a sinogram whose rows are the views")
    if (angles := projections.angles) is None:
        angles = np.pi * np.arange(views) / views
        record.notes.append(f"the angles were taken to run from 0° to {np.degrees(angles[-1]):.5g}°; see --angles")
    if options.centre is not None and not 0 <= options.centre <= bins - 1:
        raise CostaError(f"--centre must lie on the detector, between 0 and {bins - 1}, not {options.centre:g}")
    surveyed = np.unique(((np.arange(SURVEYED_ROWS) + 0.5) * rows / SURVEYED_ROWS).astype(int)).tolist()
    counts = [projections.counts(row) for row in surveyed]
    open_beam = None if projections.flats else _open_beam(np.stack([each for each, _ in counts]), record)
    beams = [open_beam if flats is None else flats.mean(0) for _, flats in counts]
    integrals = np.stack([line_integrals(each, beam)[0] for (each, _), beam in zip(counts, beams, strict=True)])
    if not integrals.any():
        raise CostaError(f"{source} shows no object")
    is_truncated = at_the_edges(integrals).max() > TRUNCATED * np.median(integrals, axis=1).mean(0).max()
    totals = integrals.sum((0, 2))
    if not is_truncated and totals.std() > UNEVEN * abs(totals.mean()):
        record.warnings.append("the views differ in their sums, so they may not be parallel-beam projections")
    centre = find_centre(integrals, angles, is_truncated) if options.centre is None else options.centre
    record.notes += [f"the centre of rotation was found at {centre:.2f}"] * (options.centre is None)
    geometry = Geometry(torch.from_numpy(angles).float(), bins, centre, round(WIDER * bins) if is_truncated else bins)
    decisive = ("noise", "solver", "iterations", "spacing")
    settings: dict[str, object] = {f"--{name}": getattr(options, name) for name in decisive}
    settings |= network_settings(options)
    settings |= {"the geometry": [digest(angles), rows, *geometry[1:]], "costa's version": __version__}
    first = _Row(0, projections, open_beam, geometry, options.noise)
    parts = [replace(first, number=row) for row in range(rows)]
    settings |= {f"--{name}": "given" for name in options.extras}
    extras = {"residual": _residual(views, rows, bins, options.residual)} if options.residual else {}
    shown = surveyed[integrals.sum((1, 2)).argmax()], None
    return Survey(parts, _sink(output, rows, bins, options, settings), shown, extras=extras)
