"""A second device, backed by CPU memory. Like CUDA, it refuses to mix its tensors with the CPU's.

Importing this registers it for good, and must precede any backward pass, so tests use it in a process of its own.
"""

import sys
from collections import Counter
from functools import partial
from typing import Any

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

# On CUDA these read a result, or LAPACK's status, back to the host.
READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "_linalg_eigh", "_linalg_svd"}
READS |= {"_linalg_check_errors", "allclose"}
# Those of torch's list that image code meets. CUDA has no deterministic version of them.
NONDETERMINISTIC = {"put", "put_", "reflection_pad2d_backward", "_adaptive_avg_pool2d_backward"}
NONDETERMINISTIC |= {"upsample_bicubic2d_backward", "grid_sampler_2d_backward", "histc", "bincount"}
# cuSOLVER's batched eigensolver reserves about a megabyte for each matrix, however small.
MOST_EIGENPROBLEMS = 256
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

# "waits": the host needed a value from the device. "uploads": it sent one from memory that is not pinned.
# "pinned": a loader pinned a tensor. "operations": those that launch a kernel, which a view or `empty` does not.
counts: Counter[str] = Counter()


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.bfloat16]

    def get_rng_state(self, device: Any = None) -> Tensor:
        return torch.get_rng_state()

    def set_rng_state(self, state: Tensor, device: Any = None) -> None:
        torch.set_rng_state(state)


_setup_privateuseone_for_python_backend("simulated", _Backend())
DEVICE = torch.device("simulated", 0)


class Remote(Tensor):
    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held: Tensor) -> "Remote":
        # A sparse matrix has no strides, so its wrapper poses as a dense one.
        strides = (held.stride(), held.storage_offset()) if held.layout == torch.strided else ()
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, *strides, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        return tensor

    def __repr__(self) -> str:
        return f"Remote({self.held})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.cpu().__reduce_ex__(protocol)

    def tolist(self) -> Any:
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        leaves_device = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
        _inspect(name, args, kwargs, leaves_device)
        counts["operations"] += not (operation.is_view or "empty" in name or name == "_unsafe_view")
        held_args, held_kwargs = tree_map(_on_cpu, (args, kwargs))
        result = operation(*held_args, **held_kwargs)
        if name == "copy_":
            return args[0]
        if leaves_device or result is None:
            return result
        return return_and_correct_aliasing(operation, args, kwargs, tree_map_only(Tensor, Remote, result))


def _on_cpu(value: Any) -> Any:
    return (
        value.held if isinstance(value, Remote) else torch.device("cpu") if isinstance(value, torch.device) else value
    )


def _refuse(message: str) -> None:
    print(message, file=sys.stderr)  # in a backward pass, torch aborts and loses the error
    raise RuntimeError(message)


def _inspect(name: str, args: tuple, kwargs: dict, leaves_device: bool) -> None:
    if name == "copy_":
        counts["waits"] += not isinstance(args[0], Remote)
        counts["uploads"] += not isinstance(args[1], Remote)
        return
    if name == "_foreach_copy_":
        counts["uploads"] += sum(not isinstance(source, Remote) for source in args[1])
        return
    indices = [index for index in args[1] if index is not None] if name in INDEXING else []
    operands = tree_leaves((args[0], args[2:]) if indices else (args, kwargs))
    # CUDA takes scalars and indices from the CPU, but a convolution or a concatenation takes nothing.
    if strays := [tuple(t.shape) for t in operands if isinstance(t, Tensor) and not isinstance(t, Remote) and t.ndim]:
        _refuse(f"{name} mixes tensors on {DEVICE} with some on the CPU, shaped {strays}")
    if isinstance(kwargs.get("generator"), torch.Generator):
        _refuse(f"a CPU generator cannot draw on {DEVICE}")
    if name in NONDETERMINISTIC and torch.are_deterministic_algorithms_enabled():
        _refuse(f"{name} has no deterministic implementation on CUDA")
    if name == "_linalg_eigh" and (matrices := args[0].shape[:-2].numel()) > MOST_EIGENPROBLEMS:
        _refuse(f"cuSOLVER's workspace for {matrices} matrices would take about as many megabytes")
    counts["waits"] += name in READS or leaves_device or any(index.dtype == torch.bool for index in indices)
    counts["uploads"] += sum(not isinstance(index, Remote) for index in indices)


def _create(operation: Any, *args: Any, **kwargs: Any) -> Any:
    return Remote.__torch_dispatch__(operation, (), args, kwargs)


def _upload(source: Tensor, target: Remote, non_blocking: bool = False) -> Tensor:
    """torch.tensor copies with Python dispatch turned off."""
    counts["uploads"] += 1
    target.held.copy_(source)
    return target


# These have no tensor on the device to dispatch on. torch builds its other factories from the first two.
_FACTORIES = "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace"
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _upload, "PrivateUse1")
for _factory in (*_FACTORIES.split(), "fft_fftfreq", "fft_rfftfreq"):
    _name, _, _overload = _factory.partition(".")
    _operation = getattr(getattr(torch.ops.aten, _name), _overload or "default")
    _library.impl(_factory, partial(_create, _operation), "PrivateUse1")


def _pinned(tensor: Tensor) -> Tensor:
    """As on CUDA, this copies into memory with the same strides, which fails for an expanded tensor."""
    counts["pinned"] += 1
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype).copy_(tensor)


Tensor.pin_memory = _pinned


class SimulatedAccelerator(CPUAccelerator):
    def setup_device(self, device: torch.device) -> None:
        pass
