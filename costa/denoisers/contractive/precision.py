"""Full float32. TF32 keeps 10 bits of each factor, which is too few for the fixed point to meet its tolerance."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_lock = threading.Lock()
# torch's settings are global, so the first caller in changes them and the last one out puts them back.
_callers = 0
_undo = ExitStack()


def _put_back(operation: Any, precision: str) -> None:
    # "none" inherits, and a setting that was inherited should stay so.
    for candidate in ("none", precision):
        if operation.fp32_precision != precision:
            operation.fp32_precision = candidate


def _turn_off_tf32() -> None:
    backends: Any = torch.backends
    operations = (backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul)
    for operation in operations:
        _undo.callback(_put_back, operation, operation.fp32_precision)
    # The older flags must agree with the newer ones. Reading them raises where the user has already parted the two.
    with suppress(RuntimeError):
        if backends.cudnn.allow_tf32:
            _undo.callback(setattr, backends.cudnn, "allow_tf32", True)
            backends.cudnn.allow_tf32 = False
    with suppress(RuntimeError):
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            _undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    for operation in operations:
        if operation.fp32_precision not in ("none", "ieee"):
            operation.fp32_precision = "ieee"


@contextmanager
def full_precision() -> Iterator[None]:
    global _callers
    with _lock:
        if not _callers:
            _turn_off_tf32()
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _undo.close()
