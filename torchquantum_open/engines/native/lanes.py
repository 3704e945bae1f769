"""A vector of doubles as a Numba value, so that inner loops are SIMD by construction.

LLVM maps it to two AVX-512 registers, four of AVX2 or eight of NEON. Arithmetic works lane by
lane. Loads and stores take a flat float64 array and an offset, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Wider vectors spread a run's overhead further, but waste more lanes on irregular patterns.
WIDTH = 16
# The side of the squares that `transpose_tile` moves.
TILE = 4

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchquantum_open.lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line: a load that straddles two lines costs double."""
    spacious = np.zeros(size + WIDTH)
    skip = -spacious.ctypes.data // 8 % WIDTH
    return spacious[skip : skip + size]


def entry_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the entry that an intrinsic's first two arguments name."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = entry_address(context, builder, signature, arguments)
    return builder.bitcast(address, _VECTOR.as_pointer())


def _absolute(builder: Any, vector: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    fabs = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fabs.v{WIDTH}f64")
    return builder.call(fabs, [vector])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    parts = [builder.extract_element(vector, _INDEX(lane)) for lane in range(WIDTH)]
    while len(parts) > 1:
        half = len(parts) // 2
        parts = [combine(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """array[offset : offset + WIDTH]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def transpose_tile(typing: Any, array: Any, source: Any, target: Any, rows: Any, at: Any) -> Any:
    """array[target + rows[at + TILE + a] + b] = array[source + rows[at + b] + a]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        table = context.make_array(signature.args[3])(context, builder, arguments[3]).data
        table = builder.gep(table, [arguments[4]])

        def address(origin: Any, k: int) -> Any:
            offset = builder.zext(builder.load(builder.gep(table, [_INDEX(k)])), origin.type)
            return builder.gep(builder.gep(data, [origin]), [offset])

        def pair(b: int, half: int) -> Any:
            entry = builder.gep(address(arguments[1], b), [_INDEX(2 * half)])
            return builder.load(
                builder.bitcast(entry, ir.VectorType(_DOUBLE, 2).as_pointer()), align=8
            )

        def shuffle(x: Any, y: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(x, y, ir.VectorType(_INDEX, TILE)(list(lanes)))

        # Halves are joined as they are loaded, which leaves only the cheap kind of shuffle.
        joined = [
            [shuffle(pair(b, half), pair(b + 2, half), 0, 1, 2, 3) for b in (0, 1)]
            for half in (0, 1)
        ]
        places = [address(arguments[2], TILE + a) for a in range(TILE)]
        for a, place in enumerate(places):
            row = shuffle(*joined[a // 2], *(lane + a % 2 for lane in (0, 4, 2, 6)))
            builder.store(row, builder.bitcast(place, row.type.as_pointer()), align=8)

    return types.void(array, types.intp, types.intp, rows, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """array[offset : offset + WIDTH] = vector"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _LANES), emit


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))

    return _LANES(types.float64), emit


@intrinsic
def raise_peak(typing: Any, peak: Any, vector: Any) -> Any:
    """max(peak, |vector|) in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _larger(builder, arguments[0], _absolute(builder, arguments[1]))

    return _LANES(_LANES, _LANES), emit


@intrinsic
def flushed(typing: Any, vector: Any, floor: Any) -> Any:
    """The vector, with 0 in the lanes that are smaller in size than those of `floor`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        small = builder.fcmp_ordered("<", _absolute(builder, arguments[0]), arguments[1])
        return builder.select(small, _VECTOR(None), arguments[0])

    return _LANES(_LANES, _LANES), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The maximum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], lambda a, b: _larger(builder, a, b))

    return types.float64(_LANES), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], builder.fadd)

    return types.float64(_LANES), emit


def _define_arithmetic(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def infer(typing: Any) -> Any:
        return lambda a, b: _LANES if a == b == _LANES else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # "contract" lets LLVM fuse a product and a sum, and allows no other liberty.
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.iadd, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.isub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")
