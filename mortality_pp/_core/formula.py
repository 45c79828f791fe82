"""Arithmetic formulas as text: they can be stored, and reading them runs no code."""

import ast
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, Protocol, TypeVar

import numpy as np

# Python's operators, by their names in the module `operator`.
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
# The functions, and how many arguments each takes.
_ARITY = {"exp": 1, "log": 1, "sqrt": 1, "abs": 1, "max": 2, "min": 2}
_ARRAY_NAMES = {"max": "maximum", "min": "minimum"}
# Far more than any law needs. It limits the depth of the recursions below.
_LONGEST = 600

_Value = TypeVar("_Value")


class Operations(Protocol[_Value]):
    """What the numbers and operations of a formula mean."""

    def number(self, value: float) -> _Value: ...

    def apply(self, name: str, *operands: _Value) -> _Value:
        """Carry out "neg", or one of the operators or functions above."""


@dataclass(frozen=True)
class Arithmetic:
    """The operations of a `library` of arrays: NumPy, or PyTensor's `tensor`."""

    library: ModuleType

    def number(self, value: float) -> Any:
        return np.float64(value)

    def apply(self, name: str, *operands: Any) -> Any:
        if name in _ARITY:
            return getattr(self.library, _ARRAY_NAMES.get(name, name))(*operands)
        return getattr(operator, name)(*operands)


_NUMPY = Arithmetic(np)


@cache
def _parse(text: str) -> ast.expr:
    """Read a formula, which may span lines and write powers with ^ as R does."""
    if len(text) > _LONGEST:
        raise ValueError(f"A formula may have at most {_LONGEST} characters.")
    try:
        return ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{text!r} is not a formula, such as '(x - xbar)**2'.") from None


def names_in(text: str) -> list[str]:
    """Return a formula's variables, in the order of their first use."""
    nodes = [node for node in ast.walk(_parse(text)) if isinstance(node, ast.Name)]
    nodes.sort(key=lambda node: node.col_offset)
    return list(dict.fromkeys(node.id for node in nodes if node.id not in _ARITY))


def evaluate(
    text: str, values: Mapping[str, Any], operations: Operations[_Value] = _NUMPY
) -> _Value:
    """Evaluate a formula, given the values of its variables."""

    def visit(node: ast.expr) -> _Value:
        match node:
            case ast.Constant(value=int() | float() as number):
                return operations.number(float(number))
            case ast.Name(id=name) if name in values:
                return values[name]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return operations.apply("neg", visit(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return visit(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return operations.apply(_OPERATORS[type(op)], visit(left), visit(right))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                if _ARITY.get(name) == len(args):
                    return operations.apply(name, *map(visit, args))
        raise ValueError(
            f"The formula {text!r} cannot use {ast.unparse(node)!r}. It may use numbers, "
            f"+ - * / **, the functions {', '.join(_ARITY)}, and {', '.join(values)}."
        )

    with np.errstate(all="ignore"):
        return visit(_parse(text))


def terms_of(text: str) -> list[str]:
    """Split a formula into the terms that it adds up."""
    match _parse(text):
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return [*terms_of(ast.unparse(left)), ast.unparse(right)]
    return [text]
