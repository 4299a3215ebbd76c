"""Exponentials and sums of logs on vectors, by series, since libm takes one number at a time."""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from hybrid.jit import inlined
from hybrid.search.cpu.simd import (
    DOUBLES,
    LANES,
    Vector,
    emit_add,
    intrinsic,
    splat,
    vector_type,
    where_at_least,
)

_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


@intrinsic
def _into_exponent(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], _INTEGERS)
        return builder.bitcast(builder.shl(bits, ir.Constant(_INTEGERS, [52] * LANES)), DOUBLES)

    return vector_type(vector_type), emit


# Adding this rounds to an integer and leaves it, with the exponent's bias, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_TAYLOR = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_LN2 = math.log(2)


@inlined
def exp(x: Vector) -> Vector:
    """e^x for |x| < 700, as 2^k e^r with |r| <= ln(2) / 2; the relative error is under 1e-13."""
    rounded = x * splat(1 / _LN2) + splat(_ROUNDER)
    r = x + (rounded - splat(_ROUNDER)) * splat(-_LN2)
    series = splat(_TAYLOR[0])
    for coefficient in _TAYLOR[1:]:
        series = series * r + splat(coefficient)
    return series * _into_exponent(rounded)


@intrinsic
def _single_series(typing: Any, vector: Any) -> Any:
    """e^r for |r| <= ln(2) / 2, summed in float32, which takes half the instructions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        singles = ir.VectorType(ir.FloatType(), LANES)
        r = builder.fptrunc(values[0], singles)
        terms = [ir.Constant(singles, [coefficient] * LANES) for coefficient in _TAYLOR[:-9:-1]]
        while len(terms) > 1:  # Estrin's scheme: three steps that wait for each other, not seven
            products = [builder.fmul(odd, r, flags=["contract"]) for odd in terms[1::2]]
            terms = [emit_add(builder, *pair) for pair in zip(products, terms[::2], strict=True)]
            r = builder.fmul(r, r)
        return builder.fpext(terms[0], DOUBLES)

    return vector_type(vector_type), emit


@inlined
def exp_for(scores: np.ndarray, x: Vector) -> Vector:
    """As `exp`, but for float32 scores only as exact as they are."""
    if scores.itemsize == 8:
        return exp(x)
    rounded = x * splat(1 / _LN2) + splat(_ROUNDER)
    return _single_series(x + (rounded - splat(_ROUNDER)) * splat(-_LN2)) * _into_exponent(rounded)


_ATANH = tuple(2 / power for power in range(25, 0, -2))


@inlined
def log_add(a: Vector, b: Vector) -> Vector:
    """log(e^a + e^b), by log(1 + y) = 2 atanh(y / (2 + y)); the error is under 1e-13."""
    high = max(a, b)
    # `max` returns its second argument for a NaN, which is the gap between two -inf.
    y = exp(max(where_at_least(a, b, b, a) - high, splat(-40.0)))
    z = y / (y + splat(2.0))
    square = z * z
    series = splat(_ATANH[0])
    for coefficient in _ATANH[1:]:
        series = series * square + splat(coefficient)
    return high + series * z
