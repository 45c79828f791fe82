"""exp, log and log-gamma in plain arithmetic.

The C library's versions are opaque calls that stop a loop from vectorising,
and they are most of the cost of a likelihood. These agree with them to a few ulps.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import inlined

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / n for n in range(21, 0, -2))
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_AS_GOOD_AS_INFINITE = 1e30


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _bitcast


@intrinsic
def _to_bits(typing_context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inlined
def exp(x: float) -> float:
    """Return e**x, with x held within [-600, 600] so that products stay finite."""
    x = min(max(x, -600.0), 600.0)
    doublings = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    power_of_two = _from_bits((np.int64(np.int32(doublings)) + 1023) << 52)  # type: ignore[call-arg]
    return _polynomial(_EXP_SERIES, rest) * power_of_two


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive normal number."""
    bits = _to_bits(x)  # type: ignore[call-arg]
    doublings = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (doublings << 52))  # type: ignore[call-arg]
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(_ATANH_SERIES, ratio * ratio)
    return float(np.int32(doublings)) * math.log(2) + 2 * ratio * series


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x), accurately for small x."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inlined
def _stirling_tail(z: float) -> float:
    return _polynomial(_STIRLING_SERIES, 1 / (z * z)) / z


@inlined
def _next_eight(x: float) -> float:
    return x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6) * (x + 7)


@inlined
def log_rising(count: float, x: float) -> float:
    """Return log(Gamma(x + count) / Gamma(x) / x**count), by Stirling's series at x + 8.

    For a large x the two gammas would cancel into noise, and a chain could stick on its peaks.
    """
    x = min(x, _AS_GOOD_AS_INFINITE)
    z = x + 8
    main = (z + count - 0.5) * log1p(count / z) + count * (log1p(8 / x) - 1)
    tail = _stirling_tail(z + count) - _stirling_tail(z)
    return main + tail - log(_next_eight(x + count) / _next_eight(x))
