"""What threads in a kernel need from the processor and the system, and Numba lacks."""

import os
import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchquantum_open.engines.native.lanes import entry_address

# Elsewhere the last two functions do nothing, and no team may be formed.
AVAILABLE = hasattr(os, "sched_yield") and hasattr(time, "CLOCK_MONOTONIC")

_DOUBLE, _INT, _LONG = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


def _call_libc(builder: Any, name: str, *arguments: Any) -> None:
    signature = ir.FunctionType(_INT, [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def release(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value. Whoever acquires it also sees all that this thread wrote before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = entry_address(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], address, "release", align=8)

    return types.void(array, types.intp, types.float64), emit


@intrinsic
def acquire(typing: Any, array: Any, index: Any) -> Any:
    """array[index], read anew each time."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = entry_address(context, builder, signature, arguments)
        return builder.load_atomic(address, "acquire", align=8)

    return types.float64(array, types.intp), emit


@intrinsic
def yield_core(typing: Any) -> Any:
    """Let another thread have this core."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if AVAILABLE:
            _call_libc(builder, "sched_yield")

    return types.void(), emit


@intrinsic
def now(typing: Any) -> Any:
    """time.monotonic()"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not AVAILABLE:
            return _DOUBLE(0)
        timespec = cgutils.alloca_once(builder, ir.LiteralStructType([_LONG, _LONG]))
        _call_libc(builder, "clock_gettime", _INT(time.CLOCK_MONOTONIC), timespec)
        whole, nano = (
            builder.sitofp(builder.extract_value(builder.load(timespec), k), _DOUBLE)
            for k in (0, 1)
        )
        return builder.fadd(whole, builder.fmul(nano, _DOUBLE(1e-9)))

    return types.float64(), emit
