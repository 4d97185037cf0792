"""A float32 vector type for numba, which leaves register-blocked loops scalar on its own.

The operations are generic LLVM vector instructions, so LLVM lowers them to AVX-512, AVX2 or NEON.
Nothing here checks bounds: arrays are addressed by flat offset and must be C-contiguous.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

from costa.denoisers.fast.compiling import compiled

# numba drops an intrinsic's first argument at the call, which its type hints do not say.
intrinsic: Callable[..., Any] = extending.intrinsic

_chosen_features = getattr(config, "CPU_FEATURES", None)
_AVX512 = "+avx512f" in (get_host_cpu_features() if _chosen_features is None else _chosen_features)
# Four accumulators of this width must fit in half of the vector registers.
WIDTH = 64 if _AVX512 else 16
COPIES = 4
# A cache line of floats, and the width of `line` vectors. They suit code that holds many vectors at once.
LINE = 16

_F32, _I32, _I64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS = ir.VectorType(_F32, WIDTH)


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(name=f"float32x{lanes}")
        self.floats = ir.VectorType(_F32, lanes)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.floats)


vector, line = _Vector(WIDTH), _Vector(LINE)


@compiled
def aligned_empty(count: int) -> np.ndarray:
    spare = np.empty(count + LINE, np.float32)
    first = (-np.intp(spare.ctypes.data) % 64) // 4
    return spare[first : first + count]


@compiled
def aligned_zeros(count: int) -> np.ndarray:
    zeros = aligned_empty(count)
    zeros[:] = 0
    return zeros


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _lanes(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_I32, len(values)), values)


def _repeat(builder: Any, scalar: Any, lanes: int = WIDTH) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, scalar, _I32(0)), empty, _lanes([0] * lanes))


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, **options)


def _spill(builder: Any, lanes: Any, element: Any) -> Any:
    """A copy of a vector in memory, where its lanes are cheaper to read than from a register."""
    memory = builder.bitcast(cgutils.alloca_once_value(builder, lanes), element.as_pointer())
    # An empty statement that may touch memory, or LLVM would optimize the copy away.
    builder.asm(ir.FunctionType(ir.VoidType(), [memory.type]), "", "r,~{memory}", [memory], side_effect=True)
    return memory


def _makers(kind: _Vector) -> tuple[Any, Any, Any]:
    def load(typer: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, array, *args)
            return builder.load(builder.bitcast(address, kind.floats.as_pointer()), align=4)

        return kind(array, types.intp), generate

    def splat(typer: Any, scalar: Any) -> Any:
        return kind(types.float32), lambda _, builder, __, args: _repeat(builder, args[0], kind.floats.count)

    def repeat(typer: Any, array: Any, offset: Any) -> Any:
        """One float of an array, in every lane."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _repeat(builder, builder.load(_address(context, builder, array, *args)), kind.floats.count)

        return kind(array, types.intp), generate

    return intrinsic(load), intrinsic(splat), intrinsic(repeat)


(load, splat, repeat), (load_line, splat_line, repeat_line) = _makers(vector), _makers(line)


@intrinsic
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, value.floats.as_pointer()), align=4)

    return types.none(array, types.intp, value), generate


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    """Begins to bring a line into the cache. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _I32(0), _I32(2), _I32(1)])

    return types.none(array, types.intp), generate


def _binary(instruction: str) -> Callable[..., Any]:
    def operation(typer: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    return intrinsic(operation)


add, subtract, multiply, divide = _binary("fadd"), _binary("fsub"), _binary("fmul"), _binary("fdiv")


@intrinsic
def maximum(typer: Any, a: Any, b: Any) -> Any:
    """b where either is NaN."""
    return a(a, a), lambda _, builder, __, args: builder.select(builder.fcmp_ordered(">", *args), *args)


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{a.floats.count}f32", a.floats, list(args))

    return a(a, a, a), generate


@intrinsic
def total(typer: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
        return _call(builder, name, _F32, [_F32(0), args[0]], fastmath=("reassoc",))

    return types.float32(vector), generate


@intrinsic
def clamp(typer: Any, value: Any, high: Any) -> Any:
    """Into [0, high]. NaN becomes 0, so the result is always a safe index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero, top = ir.Constant(_FLOATS, None), _repeat(builder, args[1])
        above = builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)
        return builder.select(builder.fcmp_ordered("<", above, top), above, top)

    return vector(vector, types.float32), generate


def _gather(builder: Any, base: Any, indices: Any) -> Any:
    words = ir.VectorType(_I64, WIDTH)
    # llvmlite types a vector of indices as one pointer; the emitted instruction is right.
    addresses = builder.gep(base, [indices], source_etype=_I64)
    addresses.type = ir.VectorType(_I64.as_pointer(), WIDTH)
    every_lane = ir.Constant(ir.VectorType(ir.IntType(1), WIDTH), [1] * WIDTH)
    arguments = [addresses, _I32(4), every_lane, ir.Constant(words, ir.Undefined)]
    return _call(builder, f"llvm.masked.gather.v{WIDTH}i64.v{WIDTH}p0", words, arguments)


def _load_lane_by_lane(builder: Any, base: Any, indices: Any) -> Any:
    memory = _spill(builder, indices, _I32)
    words = ir.Constant(ir.VectorType(ir.DoubleType(), WIDTH), ir.Undefined)
    base = builder.bitcast(base, ir.DoubleType().as_pointer())
    for lane in map(_I32, range(WIDTH)):
        index = builder.zext(builder.load(builder.gep(memory, [lane])), _I64)
        words = builder.insert_element(words, builder.load(builder.gep(base, [index]), align=4), lane)
    return words


@intrinsic
def gather_pairs(typer: Any, array: Any, offset: Any, position: Any) -> Any:
    """Both floats of pair ⌊position⌋ after `offset`. One 64-bit gather costs half of two 32-bit ones."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base = builder.bitcast(_address(context, builder, array, *args[:2]), _I64.as_pointer())
        fetch = _gather if _AVX512 else _load_lane_by_lane
        pairs = fetch(builder, base, builder.fptosi(args[2], ir.VectorType(_I32, WIDTH)))
        floats = builder.bitcast(pairs, ir.VectorType(_F32, 2 * WIDTH))
        halves = [builder.shuffle_vector(floats, floats, _lanes(range(k, 2 * WIDTH, 2))) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(vector, 2)(array, types.intp, vector), generate


@intrinsic
def scatter_add_pairs(typer: Any, array: Any, offset: Any, position: Any, first: Any, second: Any) -> Any:
    """Add each lane's two values to pair ⌊position⌋ of a table (pairs, COPIES, 2) after `offset`.

    Neighbouring lanes often hit the same pair. They use different copies, so as not to wait for each other.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pair = ir.VectorType(_F32, 2)
        slots = builder.mul(builder.fptosi(args[2], ir.VectorType(_I32, WIDTH)), _lanes([COPIES] * WIDTH))
        slots = builder.add(slots, _lanes(lane % COPIES for lane in range(WIDTH)))
        order = [lane + half * WIDTH for lane in range(WIDTH) for half in (0, 1)]
        values = builder.shuffle_vector(args[3], args[4], ir.Constant(ir.VectorType(_I32, 2 * WIDTH), order))
        slot_memory, value_memory = _spill(builder, slots, _I32), _spill(builder, values, pair)
        table = builder.bitcast(_address(context, builder, array, *args[:2]), pair.as_pointer())
        with cgutils.for_range_slice(builder, _I32(0), _I32(WIDTH), _I32(1)) as (lane, _):
            target = builder.gep(table, [builder.load(builder.gep(slot_memory, [lane]))])
            value = builder.load(builder.gep(value_memory, [lane]))
            builder.store(builder.fadd(builder.load(target, align=4), value), target, align=4)

    return types.none(array, types.intp, vector, vector, vector), generate
