"""The allocators, for processes of our own that solve one block after another."""

import ctypes
import os
import platform
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# What `keep_freed_memory` sets, for a process that is yet to start. To keep more would only raise the peak.
KEEPING = {"MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_TRIM_THRESHOLD_": 2**29}


def keep_freed_memory() -> None:
    """glibc gives large arrays back at once, and faulting them in again can take as long as the solve."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, KEEPING["MALLOC_MMAP_THRESHOLD_"])
        mallopt(_TRIM_THRESHOLD, KEEPING["MALLOC_TRIM_THRESHOLD_"])


def give_back_freed_memory() -> None:
    """What the blocks of a picture used would otherwise add to the copies that are made of the whole."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def ask_for_huge_pages() -> None:
    """For the tensors that are too large to keep. torch reads this once, when it first allocates."""
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
