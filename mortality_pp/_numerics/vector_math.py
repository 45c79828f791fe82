"""exp, log and log-gamma in plain arithmetic.

The C library's versions are opaque calls that stop a loop from vectorising,
and they are most of the cost of a likelihood. These agree with them to a few ulps.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .jit import inlined

# log 2 in two parts. The first has few digits, so that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LARGEST_EXPONENT = 600.0
_AS_GOOD_AS_INFINITE = 1e30

# The coefficients of series, from the highest power down.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / n for n in range(21, 0, -2))
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)

# How a double is stored.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

_Intrinsic = tuple[Signature, Callable[..., object]]


def _bitcast(context: BaseContext, builder: Any, signature: Signature, arguments: list) -> object:
    """Emit the LLVM instruction that reads the same 64 bits as another type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _from_bits(typing_context: Context, bits: types.Type) -> _Intrinsic:
    return types.float64(types.int64), _bitcast


@intrinsic
def _to_bits(typing_context: Context, value: types.Type) -> _Intrinsic:
    return types.int64(types.float64), _bitcast


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate by Horner's rule."""
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inlined
def exp(x: float) -> float:
    """Return e**x, with x held within [-600, 600] so that products stay finite.

    With x = k log(2) + rest, this is 2^k times Taylor's series of the small rest.
    """
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    doublings = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    # Going through 32 bits lets more processors convert whole vectors.
    exponent = np.int64(np.int32(doublings)) + _EXPONENT_BIAS
    power_of_two = _from_bits(exponent << _MANTISSA_BITS)  # type: ignore[call-arg]
    return _polynomial(_EXP_SERIES, rest) * power_of_two


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive normal number.

    With x = 2^k m and m within a factor sqrt(2) of 1, it is k log(2) + 2 atanh((m - 1) / (m + 1)).
    """
    bits = _to_bits(x)  # type: ignore[call-arg]
    doublings = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = _from_bits(bits - (doublings << _MANTISSA_BITS))  # type: ignore[call-arg]
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(_ATANH_SERIES, ratio * ratio)
    return float(np.int32(doublings)) * math.log(2) + 2 * ratio * series


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x), accurately for small x: the second term restores what rounding lost."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inlined
def _stirling_tail(z: float) -> float:
    """Return log Gamma(z) less (z - 1/2) log(z) - z + log(2 pi) / 2."""
    return _polynomial(_STIRLING_SERIES, 1 / (z * z)) / z


@inlined
def _next_eight(x: float) -> float:
    """Return Gamma(x + 8) / Gamma(x)."""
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
