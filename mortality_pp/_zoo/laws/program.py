"""Evaluating an arithmetic formula, and its derivatives, at many ages at once.

Registers are rows. The first holds the ages, the next the parameters, and each
instruction (operation, left register, right register) fills one more.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints, inlined, kernel
from ..._numerics.vector_math import exp, log

NAMES = ("number", "add", "sub", "mul", "truediv", "pow", "exp", "log", "max", "min")
NUMBER, ADD, SUB, MUL, DIV, POW, EXP, LOG, MAX, MIN = range(len(NAMES))


class Program(NamedTuple):
    """`numbers` holds the constant of each NUMBER instruction; the last one is the result."""

    code: Ints
    numbers: Floats


@inlined
def _log(x: float) -> float:
    return log(x) if 0 < x < math.inf else -math.inf if x == 0 else math.nan


@inlined
def _exp(x: float) -> float:
    return exp(x) if x == x else x


@kernel
def run(program: Program, ages: Floats, values: Floats) -> Floats:
    code, size, first = program.code, ages.size, 1 + values.size
    r = np.empty((first + code.shape[0], size))
    for k in range(first):
        for i in range(size):
            r[k, i] = values[k - 1] if k else ages[i]
    for k in range(code.shape[0]):
        op, out = code[k, 0], np.uint64(first + k)
        a, b = np.uint64(code[k, 1]), np.uint64(code[k, 2])
        if op == NUMBER:
            for i in range(size):
                r[out, i] = program.numbers[k]
        elif op in (ADD, SUB):
            sign = 1.0 if op == ADD else -1.0
            for i in range(size):
                r[out, i] = r[a, i] + sign * r[b, i]
        elif op == MUL:
            for i in range(size):
                r[out, i] = r[a, i] * r[b, i]
        elif op == DIV:
            for i in range(size):
                r[out, i] = r[a, i] / r[b, i]
        elif op == POW:
            for i in range(size):
                r[out, i] = _exp(r[b, i] * _log(r[a, i]))
        elif op == EXP:
            for i in range(size):
                r[out, i] = _exp(r[a, i])
        elif op == LOG:
            for i in range(size):
                r[out, i] = _log(r[a, i])
        else:
            for i in range(size):
                r[out, i] = r[b, i] if (r[b, i] > r[a, i]) == (op == MAX) else r[a, i]
    return r


@kernel
def derivatives(program: Program, r: Floats) -> Floats:
    """Return the derivative of the result with respect to every register that `run` filled."""
    code, first = program.code, r.shape[0] - program.code.shape[0]
    result = np.zeros(r.shape)
    result[-1] = 1.0
    for k in range(code.shape[0] - 1, -1, -1):
        op, a, b, out = code[k, 0], code[k, 1], code[k, 2], first + k
        for i in range(0 if op == NUMBER else r.shape[1]):
            x, y, z = r[a, i], r[b, i], r[out, i]
            if op in (ADD, SUB):
                left, right = 1.0, 1.0 if op == ADD else -1.0
            elif op == MUL:
                left, right = y, x
            elif op == DIV:
                left, right = 1 / y, -z / y
            elif op == POW:
                left, right = (y * z / x, z * log(x)) if x > 0 else (0.0, 0.0)
            elif op in (EXP, LOG):
                left, right = z if op == EXP else 1 / x, 0.0
            else:
                left, right = (1.0, 0.0) if z == x else (0.0, 1.0)
            result[a, i] += result[out, i] * left
            result[b, i] += result[out, i] * right
    return result
