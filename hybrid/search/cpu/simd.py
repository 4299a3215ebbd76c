"""A vector of eight float64 for numba, with arithmetic operators.

LLVM maps it to whatever the processor has (AVX-512, AVX2, NEON). Loops over a handful of states
are too short for the automatic vectoriser, so the kernels ask for vectors by name.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from hybrid.jit import helper, inlined

LANES = 8
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)
_INTERLEAVED, _BY_TWOS = (0, 8, 2, 10, 4, 12, 6, 14), (0, 1, 8, 9, 4, 5, 12, 13)
_ZIPPED = (0, 8, 1, 9, 2, 10, 3, 11)
Vector = Any
# An intrinsic is called without its first parameter, which type checkers cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("hybrid.Vector")


vector_type = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def emit_add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=["contract"])


def _define(operation: Any, emit: Callable[..., Any]) -> None:
    type_callable(operation)(
        lambda context: lambda left, right: vector_type if left == right == vector_type else None
    )
    lower_builtin(operation, _VectorType, _VectorType)(
        lambda context, builder, signature, values: emit(builder, *values)
    )


_define(operator.add, emit_add)
_define(operator.sub, lambda builder, left, right: builder.fsub(left, right))
_define(operator.mul, lambda builder, left, right: builder.fmul(left, right, flags=["contract"]))
_define(operator.truediv, lambda builder, left, right: builder.fdiv(left, right))
_define(max, _larger)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _lanes_of(context: Any, array: Any) -> Any:
    return ir.VectorType(context.get_data_type(array.dtype), LANES)


def _widen(builder: Any, values: Any) -> Any:
    return values if values.type == DOUBLES else builder.fpext(values, DOUBLES)


def _shuffle(builder: Any, values: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(values, values, ir.Constant(ir.VectorType(_LANE, LANES), order))


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """array.flat[at : at + 8], from float32 or float64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _lanes_of(context, array)
        address = builder.bitcast(_address(context, builder, array, *values), lanes.as_pointer())
        return _widen(builder, builder.load(address, align=4, typ=lanes))

    return vector_type(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """array.flat[at : at + 8] = vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _lanes_of(context, array)
        address = _address(context, builder, array, *values[:2])
        stored = values[2] if lanes == DOUBLES else builder.fptrunc(values[2], lanes)
        builder.store(stored, builder.bitcast(address, lanes.as_pointer()), align=4)

    return types.void(array, types.int64, vector_type), emit


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Start to bring array.flat[at] into the cache."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, keeping, data = _LANE(0), _LANE(3), _LANE(1)
        builder.call(function, [address, reading, keeping, data])

    return types.void(array, types.int64), emit


@intrinsic
def gather(typing: Any, array: Any, base: Any, indices: Any, at: Any) -> Any:
    """array.flat[base + indices[at : at + 8]]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = _address(context, builder, array, *values[:2])
        first = _address(context, builder, indices, *values[2:])
        lanes = ir.Constant(_lanes_of(context, array), None)
        for lane in range(LANES):
            index = builder.load(builder.gep(first, [_LANE(lane)]))
            lanes = builder.insert_element(
                lanes, builder.load(builder.gep(row, [index])), _LANE(lane)
            )
        return _widen(builder, lanes)

    return vector_type(array, types.int64, indices, types.int64), emit


@intrinsic
def gather_fours(typing: Any, array: Any, indices: Any, at: Any) -> Any:
    """Four vectors from float64: the k-th is array.flat[k + indices[at : at + 8]]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def mixed(one: Any, other: Any, order: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(_LANE, LANES), order)
            return builder.shuffle_vector(one, other, mask)

        first = _address(context, builder, indices, *values[1:])
        four = ir.VectorType(DOUBLES.element, 4)
        fours = []
        for lane in range(LANES):
            index = builder.load(builder.gep(first, [_LANE(lane)]))
            address = _address(context, builder, array, values[0], index)
            fours.append(
                builder.load(builder.bitcast(address, four.as_pointer()), align=8, typ=four)
            )
        # A transposition: pair the lanes four apart, then those one apart, then two apart.
        rows = [mixed(fours[lane], fours[lane + 4], list(range(LANES))) for lane in range(4)]
        pairs = [
            [mixed(rows[row], rows[row + 1], [k + odd for k in _INTERLEAVED]) for row in (0, 2)]
            for odd in (0, 1)
        ]
        found = [
            mixed(one, other, [k + half for k in _BY_TWOS])
            for half in (0, 2)
            for one, other in pairs
        ]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(vector_type, 4)(array, indices, types.int64), emit


@intrinsic
def transposed(typing: Any, vectors: Any) -> Any:
    """Four or eight vectors as the rows of a table, read again column by column."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[0])
        half = len(vectors) // 2
        zips = [
            ir.Constant(ir.VectorType(_LANE, LANES), [first + lane for lane in _ZIPPED])
            for first in (0, LANES // 2)
        ]
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, order) for pair in pairs for order in zips]
        return context.make_tuple(builder, vectors, rows)

    return vectors(vectors), emit


@inlined
def load_four(array: np.ndarray, at: int, stride: int) -> tuple[Vector, Vector, Vector, Vector]:
    return (
        load(array, at),
        load(array, at + stride),
        load(array, at + 2 * stride),
        load(array, at + 3 * stride),
    )


@inlined
def load_eight(array: np.ndarray, base: int, indices: np.ndarray) -> tuple[Vector, ...]:
    """The vectors at array.flat[base + indices[:8]]."""
    return (
        load(array, base + indices[0]),
        load(array, base + indices[1]),
        load(array, base + indices[2]),
        load(array, base + indices[3]),
        load(array, base + indices[4]),
        load(array, base + indices[5]),
        load(array, base + indices[6]),
        load(array, base + indices[7]),
    )


@intrinsic
def scatter(typing: Any, array: Any, base: Any, indices: Any, vector: Any) -> Any:
    """array.flat[base + indices[:8]] = vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = _address(context, builder, array, *values[:2])
        lanes = _lanes_of(context, array)
        first = _address(context, builder, indices, values[2], _LANE(0))
        stored = values[3] if lanes == DOUBLES else builder.fptrunc(values[3], lanes)
        places = [builder.load(builder.gep(first, [_LANE(lane)])) for lane in range(LANES)]
        for lane, place in enumerate(places):
            builder.store(builder.extract_element(stored, _LANE(lane)), builder.gep(row, [place]))

    return types.void(array, types.int64, indices, vector_type), emit


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(ir.Constant(DOUBLES, None), values[0], _LANE(0))
        return _shuffle(builder, first, [0] * LANES)

    return vector_type(types.float64), emit


def _sliding(distance: int) -> Any:
    def slide(typing: Any, before: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            order = [LANES - distance + lane for lane in range(LANES)]
            return builder.shuffle_vector(*values, ir.Constant(ir.VectorType(_LANE, LANES), order))

        return vector_type(vector_type, vector_type), emit

    return intrinsic(slide)


# The vector moved up by one or two lanes, and filled from the end of the vector before it.
slide_one, slide_two = _sliding(1), _sliding(2)


@intrinsic
def where_at_least(typing: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane: `then` if value >= bound else `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">=", *values[:2]), *values[2:])

    return vector_type(vector_type, vector_type, vector_type, vector_type), emit


def _bits(builder: Any, truths: Any) -> Any:
    return builder.bitcast(truths, ir.IntType(LANES))


@intrinsic
def greater(typing: Any, left: Any, right: Any) -> Any:
    """A bit for each lane in which left > right."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(_bits(builder, builder.fcmp_ordered(">", *values)), ir.IntType(64))

    return types.int64(vector_type, vector_type), emit


@intrinsic
def where_bits(typing: Any, array: Any, at: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane: `then` if its bit of the byte array.flat[at] is set, else `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = builder.load(_address(context, builder, array, *values[:2]))
        truths = builder.bitcast(byte, ir.VectorType(ir.IntType(1), LANES))
        return builder.select(truths, *values[2:])

    return vector_type(array, types.int64, vector_type, vector_type), emit


@intrinsic
def all_below_infinity(typing: Any, array: Any, at: Any) -> Any:
    """Whether array.flat[at : at + 8] is free of NaN and +inf."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _lanes_of(context, array)
        address = builder.bitcast(_address(context, builder, array, *values), lanes.as_pointer())
        loaded = builder.load(address, align=4, typ=lanes)
        below = builder.fcmp_ordered("<", loaded, ir.Constant(lanes, [math.inf] * LANES))
        return builder.icmp_signed("==", _bits(builder, below), ir.IntType(LANES)(-1))

    return types.boolean(array, types.int64), emit


def _across(combine: Callable[..., Any]) -> Any:
    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lanes = values[0]
            for distance in 4, 2, 1:
                partner = _shuffle(builder, lanes, [lane ^ distance for lane in range(LANES)])
                lanes = combine(builder, lanes, partner)
            return builder.extract_element(lanes, _LANE(0))

        return types.float64(vector_type), emit

    return intrinsic(reduce)


lane_sum, lane_max = _across(emit_add), _across(_larger)


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Atomically add one to counter[0] and return what it held: how threads share a batch."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, counter, values[0], _LANE(0))
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), emit


@inlined
def whole_vectors(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@helper
def aligned(size: int, fill: float) -> np.ndarray:
    """A filled array that starts on a cache line, so that a vector does not straddle two."""
    spare = np.empty(size + LANES)
    skip = -(np.int64(spare.ctypes.data) // 8) % LANES
    for at in range(len(spare)):
        spare[at] = fill
    return spare[skip : skip + size]
