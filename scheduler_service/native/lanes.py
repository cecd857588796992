"""Sixteen float32 values handled as one, for kernels that treat sixteen users at a time.

`Lanes` take ``+ - * /`` and comparisons, with each other or with a number. A comparison gives a
mask, for `where`, `bits` and ``&``. All of it is plain LLVM vector code, which compiles to
AVX-512, AVX2, SSE or NEON; only table look-ups name an instruction.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
STEPS = 32
"""The length of the tables that `rank` and `look_up` take."""
Lanes: TypeAlias = Any

_INT32 = ir.IntType(32)
_FLOATS, _INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT32, LANES)
_VECTORS = {
    "floats": _FLOATS,
    "indices": _INDICES,
    "mask": ir.VectorType(ir.IntType(1), LANES),
    "steps": ir.VectorType(ir.FloatType(), STEPS),
}


class _LanesType(types.Type):
    def __init__(self, kind: str) -> None:
        self.kind = kind
        super().__init__(name=f"lanes_of_{kind}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: _LanesType) -> None:
        super().__init__(manager, lanes_type, _VECTORS[lanes_type.kind])


_floats, _indices, _mask, _steps = (_LanesType(kind) for kind in _VECTORS)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(order))(list(order)))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(function, arguments, **flags)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `emit(builder, *vectors)` so that a number among its arguments fills every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, value_type in zip(arguments, signature.args, strict=True):
            if not isinstance(value_type, _LanesType):
                number = context.cast(builder, value, value_type, types.float32)
                first = builder.insert_element(_FLOATS(None), number, _INT32(0))
                value = _shuffle(builder, first, first, [0] * LANES)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _define_operator(symbol: Any, result: Any, emit: Callable[..., Any], operand: Any = _floats) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        return lambda left, right: result if operand in (left, right) else None

    if operand is _floats:
        lower_builtin(symbol, _LanesType, types.Number)(_lowering(emit))
        lower_builtin(symbol, types.Number, _LanesType)(_lowering(emit))
    lower_builtin(symbol, _LanesType, _LanesType)(_lowering(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(sign, left, right)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, *pair: builder.select(builder.fcmp_ordered(sign, *pair), *pair)


_define_operator(operator.add, _floats, _arithmetic("fadd"))
_define_operator(operator.sub, _floats, _arithmetic("fsub"))
_define_operator(operator.mul, _floats, _arithmetic("fmul"))
_define_operator(operator.truediv, _floats, _arithmetic("fdiv"))
_define_operator(operator.gt, _mask, _comparison(">"))
_define_operator(operator.ge, _mask, _comparison(">="))
_define_operator(operator.and_, _mask, lambda builder, *pair: builder.and_(*pair), _mask)


@intrinsic
def fill(typing_context: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _floats(number), _lowering(lambda builder, vector: vector)


@intrinsic
def maximum(typing_context: Any, left: Any, right: Any) -> Any:
    """The larger of the two, lane by lane."""
    return _floats(left, right), _lowering(_choice(">"))


@intrinsic
def minimum(typing_context: Any, left: Any, right: Any) -> Any:
    """The smaller of the two, lane by lane."""
    return _floats(left, right), _lowering(_choice("<"))


@intrinsic
def where(typing_context: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes of the mask, `otherwise` in the rest."""
    return _floats(mask, chosen, otherwise), _lowering(lambda builder, *all: builder.select(*all))


@intrinsic
def bits(typing_context: Any, mask: Any) -> Any:
    """A mask as an integer, with lane 0 as the lowest bit."""

    def emit(builder: Any, vector: Any) -> Any:
        return builder.zext(builder.bitcast(vector, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), _lowering(emit)


def _reduction(operation: str) -> Callable[..., Any]:
    name = f"llvm.vector.reduce.{operation}.v{LANES}f32"
    return _lowering(lambda builder, vector: _call(builder, name, ir.FloatType(), vector, fastmath=["nnan"]))


@intrinsic
def largest(typing_context: Any, lanes: Any) -> Any:
    """The largest value among the lanes, none of which is NaN."""
    return types.float32(lanes), _reduction("fmax")


@intrinsic
def smallest(typing_context: Any, lanes: Any) -> Any:
    """The smallest value among the lanes, none of which is NaN."""
    return types.float32(lanes), _reduction("fmin")


@intrinsic
def fold(typing_context: Any, first: Any, second: Any) -> Any:
    """The larger of each two neighbouring lanes, the first's eight pairs and then the second's.

    Four rounds of this take sixteen vectors to their sixteen maxima, far sooner than `largest`.
    """

    def emit(builder: Any, *pair: Any) -> Any:
        evens, odds = (_shuffle(builder, pair[0], pair[1], range(odd, 2 * LANES, 2)) for odd in (0, 1))
        return _choice(">")(builder, evens, odds)

    return _floats(first, second), _lowering(emit)


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes, in any order."""
    name = f"llvm.vector.reduce.fadd.v{LANES}f32"

    def emit(builder: Any, vector: Any) -> Any:
        return _call(builder, name, ir.FloatType(), ir.FloatType()(0), vector, fastmath=["reassoc"])

    return types.float32(lanes), _lowering(emit)


@intrinsic
def split_exponent(typing_context: Any, lanes: Any) -> Any:
    """Write positive x as m * 2**e with m between sqrt(1/2) and sqrt(2), and return (m, e)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pattern = builder.bitcast(arguments[0], _INDICES)
        mantissa_bits, root_of_half = _INDICES([23] * LANES), _INDICES([0x3F3504F3] * LANES)
        exponent = builder.ashr(builder.sub(pattern, root_of_half), mantissa_bits)
        mantissa = builder.sub(pattern, builder.shl(exponent, mantissa_bits))
        parts = builder.bitcast(mantissa, _FLOATS), builder.sitofp(exponent, _FLOATS)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_floats, 2)(lanes), generate


def _is_float_row(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.ndim == 1 and array.layout == "C")


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, count: int) -> Any:
    """Point at `count` floats from `array[index]` on, honouring NUMBA_BOUNDSCHECK."""
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for end in index, builder.add(index, index.type(count - 1)):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    vector = ir.VectorType(ir.FloatType(), count)
    return builder.bitcast(builder.gep(view.data, [index]), vector.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """The lanes that start at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments[0], arguments[1], LANES), align=4)

    return (_floats(array, types.int64), generate) if _is_float_row(array) else None


@intrinsic
def store(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, array, arguments[0], arguments[1], LANES)
        builder.store(arguments[2], pointer, align=4)
        return context.get_dummy_value()

    return (types.none(array, types.int64, _floats), generate) if _is_float_row(array) else None


@intrinsic
def load_steps(typing_context: Any, array: Any) -> Any:
    """A table for `rank` or `look_up`. Loaded before a loop, it stays in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _pointer(context, builder, array, arguments[0], ir.IntType(64)(0), STEPS), align=4
        )

    return (_steps(array), generate) if _is_float_row(array) else None


def _permute(context: Any, builder: Any, table: Any, indices: Any) -> Any:
    """`table[indices]` for a table that sits in registers: far quicker than a gather."""
    features, size = context.codegen().magic_tuple()[2].split(","), table.type.count

    def part(vector: Any, first: int, count: int) -> Any:
        return _shuffle(builder, vector, vector, [(first + i) % vector.type.count for i in range(count)])

    if "+avx512f" in features and size <= LANES:
        return _call(builder, "llvm.x86.avx512.permvar.sf.512", _FLOATS, part(table, 0, LANES), indices)
    if "+avx512f" in features:
        low, high = part(table, 0, LANES), part(table, LANES, LANES)
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, low, indices, high)
    result = _FLOATS(None)
    if "+avx2" in features:
        for first in range(0, size, 8):
            eight = part(table, first, 8)
            halves = [
                _call(builder, "llvm.x86.avx2.permps", eight.type, eight, part(indices, lane, 8))
                for lane in (0, 8)
            ]
            picked = _shuffle(builder, halves[0], halves[1], range(LANES))
            inside = builder.icmp_signed(">=", indices, _INDICES([first] * LANES))
            result = builder.select(inside, picked, result) if first else picked
        return result
    for lane in map(_INT32, range(LANES)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        result = builder.insert_element(result, entry, lane)
    return result


@intrinsic
def rank(typing_context: Any, steps: Any, lanes: Any) -> Any:
    """Per lane, the index of the last of the ascending `steps` that is reached; steps[0] always is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, node, stride = arguments[0], _INDICES([0] * LANES), STEPS
        while stride > 1:  # a binary search: each round yields one more bit of the index
            pivots = _shuffle(builder, table, table, range(stride // 2, STEPS, stride))
            if stride == STEPS:
                pivot = _shuffle(builder, pivots, pivots, [0] * LANES)
            else:
                pivot = _permute(context, builder, pivots, node)
            reached = builder.fcmp_ordered(">=", arguments[1], pivot)
            node = builder.add(builder.add(node, node), builder.zext(reached, _INDICES))
            stride //= 2
        return node

    return _indices(_steps, _floats), generate


@intrinsic
def look_up(typing_context: Any, values: Any, indices: Any) -> Any:
    """`values[index]` for the index that `rank` gave each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _permute(context, builder, *arguments)

    return _floats(_steps, _indices), generate
