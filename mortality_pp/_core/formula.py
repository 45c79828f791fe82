"""Arithmetic formulas as text: they can be stored, and reading them runs no code."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_ARITY = {"exp": 1, "log": 1, "sqrt": 1, "abs": 1, "max": 2, "min": 2}
_LONGEST = 600

Operations = Callable[..., Any]


def array_operations(library: Any) -> Operations:
    """Return the operations of NumPy or of PyTensor."""

    def apply(name: str, *operands: Any) -> Any:
        if name in _ARITY:
            return getattr(library, {"max": "maximum", "min": "minimum"}.get(name, name))(*operands)
        return np.float64(operands[0]) if name == "number" else getattr(operator, name)(*operands)

    return apply


@cache
def _parse(text: str) -> ast.expr:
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


def evaluate(text: str, values: Mapping[str, Any], apply: Operations | None = None) -> Any:
    """Evaluate a formula; `apply(name, *operands)` carries out each operation."""
    do = apply or array_operations(np)

    def visit(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return do("number", float(number))
            case ast.Name(id=name) if name in values:
                return values[name]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return do("neg", visit(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return visit(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return do(_OPERATORS[type(op)], visit(left), visit(right))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                if _ARITY.get(name) == len(args):
                    return do(name, *map(visit, args))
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
