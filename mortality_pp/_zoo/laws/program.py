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
# The columns of an instruction.
_OPERATION, _LEFT, _RIGHT = range(3)


class Program(NamedTuple):
    """The last instruction gives the result. `numbers` holds the constant of each NUMBER."""

    code: Ints
    numbers: Floats


@inlined
def _log(x: float) -> float:
    """The fast logarithm knows only positive numbers."""
    if 0 < x < math.inf:
        return log(x)
    return -math.inf if x == 0 else math.nan


@inlined
def _exp(x: float) -> float:
    """The fast exponential would turn NaN into a number."""
    return x if math.isnan(x) else exp(x)


@kernel
def run(program: Program, ages: Floats, values: Floats) -> Floats:
    """Return all the registers. Each operation has a loop of its own, which can vectorise."""
    code = program.code
    size = ages.size
    inputs = 1 + values.size
    rows = np.empty((inputs + len(code), size))
    for k in range(inputs):
        for i in range(size):
            rows[k, i] = ages[i] if k == 0 else values[k - 1]

    for k in range(len(code)):
        operation = code[k, _OPERATION]
        # Unsigned indexes need no check for counting from the end.
        left = np.uint64(code[k, _LEFT])
        right = np.uint64(code[k, _RIGHT])
        out = np.uint64(inputs + k)
        if operation == NUMBER:
            for i in range(size):
                rows[out, i] = program.numbers[k]
        elif operation in (ADD, SUB):
            sign = 1.0 if operation == ADD else -1.0
            for i in range(size):
                rows[out, i] = rows[left, i] + sign * rows[right, i]
        elif operation == MUL:
            for i in range(size):
                rows[out, i] = rows[left, i] * rows[right, i]
        elif operation == DIV:
            for i in range(size):
                rows[out, i] = rows[left, i] / rows[right, i]
        elif operation == POW:
            for i in range(size):
                rows[out, i] = _exp(rows[right, i] * _log(rows[left, i]))
        elif operation == EXP:
            for i in range(size):
                rows[out, i] = _exp(rows[left, i])
        elif operation == LOG:
            for i in range(size):
                rows[out, i] = _log(rows[left, i])
        else:
            for i in range(size):
                take_right = (rows[right, i] > rows[left, i]) == (operation == MAX)
                rows[out, i] = rows[right, i] if take_right else rows[left, i]
    return rows


@inlined
def _slopes(operation: int, x: float, y: float, z: float) -> tuple[float, float]:
    """Return dz/dx and dz/dy, where z = operation(x, y)."""
    if operation == ADD:
        return 1.0, 1.0
    if operation == SUB:
        return 1.0, -1.0
    if operation == MUL:
        return y, x
    if operation == DIV:
        return 1 / y, -z / y
    if operation == POW:
        return (y * z / x, z * log(x)) if x > 0 else (0.0, 0.0)
    if operation == EXP:
        return z, 0.0
    if operation == LOG:
        return 1 / x, 0.0
    return (1.0, 0.0) if z == x else (0.0, 1.0)  # A maximum or a minimum.


@kernel
def derivatives(program: Program, rows: Floats) -> Floats:
    """Return the derivative of the result with respect to every register that `run` filled.

    Going backwards, each instruction hands its own derivative on to its two operands.
    """
    code = program.code
    inputs = len(rows) - len(code)
    result = np.zeros(rows.shape)
    result[-1] = 1.0
    for k in range(len(code) - 1, -1, -1):
        operation = code[k, _OPERATION]
        if operation == NUMBER:
            continue
        left, right = code[k, _LEFT], code[k, _RIGHT]
        out = inputs + k
        for i in range(rows.shape[1]):
            by_left, by_right = _slopes(operation, rows[left, i], rows[right, i], rows[out, i])
            result[left, i] += result[out, i] * by_left
            result[right, i] += result[out, i] * by_right
    return result
