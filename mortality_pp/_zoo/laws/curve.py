"""A law's rates in age groups, for the graph and for the kernels.

A group's rate is its deaths over its years lived, in the law's own life table.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from ..._core import formula
from ..._numerics.jit import Floats, Ints
from . import program
from .kernel import Curve

# An open group is followed to this age, from which its force of mortality is constant.
_OLDEST = 110
# Whole powers up to this are written as products, which allow a negative base.
_HIGHEST_PRODUCT = 20

Parameters = Mapping[str, TensorVariable]


def _ages_in_each(ages: Floats, widths: Floats) -> Ints:
    spans = np.where(np.isinf(widths), _OLDEST + 1 - ages, widths)
    return np.maximum(spans.round(), 1).astype(int)


def group_rates(
    law: Callable[[TensorVariable, Parameters], TensorVariable],
    parameters: Parameters,
    data: xr.Dataset,
) -> TensorVariable:
    """Return the rate of each of the data's age groups, where `law(x, parameters)` is that at x."""
    ages = data["age"].values.astype(float)
    widths = data["age_width"].values
    counts = _ages_in_each(ages, widths)
    if not (used := data["weight"].values > 0).all():
        # The law may be undefined at an age without weight, whose NaN must not reach the gradient.
        parameters = {
            name: pt.switch(used, value, disconnected_grad(value))
            for name, value in parameters.items()
        }
    if (counts == 1).all():
        return law(pt.as_tensor(ages), parameters)

    # Each group is a column of single ages. A short one repeats its last, which is not counted.
    within = np.arange(counts.max())[:, None]
    rate = law(pt.as_tensor(ages + np.minimum(within, counts - 1)), parameters)
    is_open = (within == counts - 1) & np.isinf(widths)
    alive = pt.exp(rate - pt.cumsum(rate, axis=0)) * (within < counts)
    died = alive * pt.switch(is_open, 1.0, -pt.expm1(-rate))
    lived = died / pt.switch(rate > 0, rate, np.nan)
    return died.sum(axis=0) / lived.sum(axis=0)


class _Compiler:
    """Writes a formula's operations as instructions. Each returns the register of its result."""

    def __init__(self, inputs: int):
        self._inputs = inputs
        # By operation, left register, right register and number, so that none is repeated.
        self._registers: dict[tuple[int, int, int, float], int] = {}
        self._constants: dict[int, float] = {}

    def _instruction(self, name: str, left: int = 0, right: int = 0, number: float = 0.0) -> int:
        key = (program.NAMES.index(name), left, right, number)
        return self._registers.setdefault(key, self._inputs + len(self._registers))

    def number(self, value: float) -> int:
        register = self._instruction("number", number=value)
        self._constants[register] = value
        return register

    def _whole_power(self, base: int, power: int) -> int:
        result = base if power else self.number(1)
        for _ in range(abs(power) - 1):
            result = self._instruction("mul", result, base)
        return result if power >= 0 else self._instruction("truediv", self.number(1), result)

    def apply(self, name: str, *operands: int) -> int:
        first, last = operands[0], operands[-1]
        if name == "neg" and first in self._constants:
            return self.number(-self._constants[first])
        if name == "neg":
            return self._instruction("sub", self.number(0), first)
        if name == "abs":
            return self._instruction("max", first, self.apply("neg", first))
        if name == "sqrt":
            return self._instruction("pow", first, self.number(0.5))
        whole_powers = range(-_HIGHEST_PRODUCT, _HIGHEST_PRODUCT + 1)
        if name == "pow" and self._constants.get(last) in whole_powers:
            return self._whole_power(first, int(self._constants[last]))
        return self._instruction(name, *operands)

    def finished(self, result: int) -> program.Program:
        """The kernels read the last register, so max(result, result) copies the result there."""
        instructions = [*self._registers, (program.MAX, result, result, 0.0)]
        code = np.array([instruction[:3] for instruction in instructions])
        numbers = np.array([instruction[3] for instruction in instructions], float)
        return program.Program(code=code, numbers=numbers)


@cache
def _compiled(text: str, names: tuple[str, ...]) -> program.Program:
    registers = {name: register for register, name in enumerate(("x", *names))}
    compiler = _Compiler(inputs=len(registers))
    return compiler.finished(formula.evaluate(text, registers, compiler))


def curve_of(text: str, names: Sequence[str], ages: Floats, widths: Floats | None = None) -> Curve:
    """Describe a formula to the kernels: at exact ages, or in groups of these widths."""
    widths = np.ones(len(ages)) if widths is None else widths
    counts = _ages_in_each(ages, widths)
    within = [age + np.arange(count, dtype=float) for age, count in zip(ages, counts, strict=True)]
    return Curve(
        formula=_compiled(text, tuple(names)),
        parameters=len(names),
        ages=np.concatenate(within),
        edges=np.append(0, counts.cumsum()),
        ends_open=bool(np.isinf(widths[-1])),
    )
