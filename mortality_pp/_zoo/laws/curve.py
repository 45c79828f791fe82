"""A law's formula over age groups, for the kernels and for the graph."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..._core import formula
from ..._numerics.jit import Floats
from . import program
from .kernel import Curve

# An open group is followed to this age, from which its force of mortality is constant.
_OLDEST = 110


@cache
def _compiled(text: str, names: tuple[str, ...]) -> program.Program:
    registers: dict[tuple[int, int, int, float], int] = {}
    constants: dict[int, float] = {}

    def emit(name: str, left: int = 0, right: int = 0, number: float = 0.0) -> int:
        key = (program.NAMES.index(name), left, right, number)
        return registers.setdefault(key, 1 + len(names) + len(registers))

    def constant(number: float) -> int:
        constants[emit("number", number=number)] = number
        return emit("number", number=number)

    def apply(name: str, a: Any, b: Any = 0) -> int:
        if name == "number":
            return constant(a)
        if name == "neg":
            return constant(-constants[a]) if a in constants else emit("sub", constant(0), a)
        if name == "abs":
            return emit("max", a, apply("neg", a))
        if name == "sqrt":
            return emit("pow", a, constant(0.5))
        if name == "pow" and (power := constants.get(b, 0.5)) in range(-20, 21):
            result = constant(1)  # Whole powers are products, which allow a negative base.
            for count in range(abs(int(power))):
                result = emit("mul", result, a) if count else a
            return result if power >= 0 else emit("truediv", constant(1), result)
        return emit(name, a, b)

    result = formula.evaluate(text, {name: i for i, name in enumerate(("x", *names))}, apply)
    keys = [*registers, (program.MAX, result, result, 0.0)]
    return program.Program(
        np.array([key[:3] for key in keys]), np.array([key[3] for key in keys], float)
    )


def curve_of(text: str, names: Sequence[str], ages: Floats, widths: Floats | None = None) -> Curve:
    """Evaluate at exact ages, or at every whole age within groups of these widths."""
    widths = np.ones(len(ages)) if widths is None else widths
    counts = np.maximum(np.where(np.isinf(widths), _OLDEST + 1 - ages, widths).round(), 1).astype(
        int
    )
    within = np.concatenate(
        [age + np.arange(count, dtype=float) for age, count in zip(ages, counts, strict=True)]
    )
    edges = np.append(0, counts.cumsum())
    return Curve(
        _compiled(text, tuple(names)), len(names), within, edges, bool(np.isinf(widths[-1]))
    )


def symbolic_rates(text: str, curve: Curve, values: Mapping[str, Any]) -> Any:
    """Return each group's rate: its deaths over its years lived, in the law's own life table."""
    m = formula.evaluate(
        text, {"x": pt.as_tensor(curve.ages), **values}, formula.array_operations(pt)
    )
    m = pt.broadcast_to(m, curve.ages.shape)
    if curve.ages.size == curve.edges.size - 1:
        return m
    group = np.repeat(np.arange(curve.edges.size - 1), np.diff(curve.edges))
    members = (group == np.unique(group)[:, None]).astype(float)
    last = (np.arange(group.size) == group.size - 1) & curve.ends_open
    died = pt.exp(-pt.dot(np.tril(members.T @ members, -1), m)) * pt.switch(
        last, 1.0, -pt.expm1(-m)
    )
    return pt.dot(members, died) / pt.dot(members, died / pt.switch(m > 0, m, np.nan))
