"""Measurements that were simulated one by one, each with its own noise, and are solved together."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from deepinv.physics import MRI

from costa.operators.convolution.circular import FourierData
from costa.simulation.simulated import Simulated

Key = TypeVar("Key")
Outcome = TypeVar("Outcome")
Work = Callable[[list[Key], Simulated], list[Outcome]]


def default_batch_size(device: torch.device) -> int:
    """A CPU gains nothing from a batch, which only overflows its caches."""
    return 1 if device.type == "cpu" else 16


def _kind(m: Simulated) -> Hashable:
    """The same for measurements that can be stacked: circular blurs, or single-coil scans, of one size and noise."""
    if isinstance(m.data, FourierData):
        return m.data.row.shape, m.y.shape, m.noise
    return (m.y.shape, m.noise) if type(m.physics) is MRI else id(m)


def _stacked(parts: list[Simulated]) -> Simulated:
    first = parts[0]
    if len(parts) == 1:
        return first
    clean, y, x0 = (torch.cat([getattr(m, name) for m in parts]) for name in ("clean", "y", "x0"))
    terms: list[Any] = [m.data for m in parts]
    if isinstance(first.data, FourierData):
        physics = FourierData(torch.cat([data.row for data in terms]), first.data.scale, y)
    else:
        physics = MRI(torch.cat([m.physics.mask for m in parts]), device=y.device)
    return Simulated(clean, physics, y, first.noise, x0)


def _within_memory(work: Work[Key, Outcome], batch: list[tuple[Key, Simulated]]) -> list[Outcome]:
    try:
        return work([key for key, _ in batch], _stacked([m for _, m in batch]))
    except torch.OutOfMemoryError:
        if len(batch) == 1:
            raise
    half = len(batch) // 2  # out here, the failed attempt's tensors have been freed
    return _within_memory(work, batch[:half]) + _within_memory(work, batch[half:])


def in_batches(
    work: Work[Key, Outcome], keys: Sequence[Key], measure: Callable[[Key], Simulated], size: int
) -> Iterator[tuple[Key, Outcome]]:
    """Each key with its outcome. `work` gets up to `size` keys at once, with their measurements as one."""
    for start in range(0, len(keys), size):
        batches: dict[Hashable, list[tuple[Key, Simulated]]] = {}
        for key in keys[start : start + size]:
            m = measure(key)
            batches.setdefault(_kind(m) if size > 1 else None, []).append((key, m))
        for batch in batches.values():
            yield from zip([key for key, _ in batch], _within_memory(work, batch), strict=True)
