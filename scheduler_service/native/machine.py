"""Machine operations that numba lacks: a clock, and bit tricks."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def now_ns() -> int:
    """Read, from Python, the clock that kernels read with `clock_ns`."""
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC)


@intrinsic
def clock_ns(typing_context: Any) -> Any:
    """The monotonic clock. Linked by name, because a ctypes pointer would disable the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.ArrayType(_INT64, 2))
        prototype = ir.FunctionType(_INT32, [_INT32, timespec.type])
        function = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
        builder.call(function, [_INT32(time.CLOCK_MONOTONIC), timespec])
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
        return builder.add(builder.mul(seconds, _INT64(10**9)), nanoseconds)

    return types.int64(), generate


@intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


@intrinsic
def larger(typing_context: Any, first: Any, second: Any) -> Any:
    """The larger of two floats in one instruction; `max` spends several more on NaNs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return types.float64(types.float64, types.float64), generate


@intrinsic
def at(typing_context: Any, index: Any) -> Any:
    """Mark an index as not negative, which spares a hot loop numba's wrap-around test."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[0]

    return types.uint64(types.int64), generate
