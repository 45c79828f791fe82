"""Linear constraints on a surface's parameters: as users give them, and as rows of a matrix."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from .._core.spec import Spec
from .._errors import DataError, check_count, listing
from .._numerics.jit import Floats, Ints
from .design import Block, Design


@dataclass(frozen=True, repr=False)
class Constraint(Spec):
    """A linear condition on one parameter vector; by default, that it sums to 0.

    A model applies the given constraints first and adds what else it needs to be
    identified. One that no redundant direction can absorb restricts the model.

    Parameters
    ----------
    parameter : str
        Such as "kappa", "beta" or "gamma".
    at : number, "first" or "last", optional
        Fix the value at this age, year or cohort, in place of a sum.
    degree : int
        Weigh the sum by this power of the centred age, year or cohort; 1 fixes the trend.
        Sums run over the entries that have data.
    value : float
        What the sum or the entry equals.
    term : int, optional
        The period term, counted from 1; by default all of them.

    Examples
    --------
    >>> model = mpp.LeeCarter(constraints=[mpp.Constraint("kappa", at="last")])
    >>> fit = model.fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> abs(fit.posterior["kappa"].sel(year=2012).item()) < 1e-9
    True
    """

    parameter: str
    _: KW_ONLY
    at: float | str | None = None
    degree: int = 0
    value: float = 0.0
    term: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("degree", self.degree, 0)
        if self.at is not None and self.degree:
            raise ValueError("A constraint takes at or degree, not both.")


class Rule(NamedTuple):
    """`weights @ values[block.span] == value`, and how to say so."""

    block: Block
    weights: Floats
    value: float
    text: str


class Identification(NamedTuple):
    """The rules, and the positions of the parameters that the data bear on."""

    rules: list[Rule]
    supported: Ints

    def matrix(self, size: int) -> Floats:
        rows = np.zeros((len(self.rules), size))
        for row, rule in zip(rows, self.rules, strict=True):
            row[rule.block.span] = rule.weights
        return rows

    def describe(self) -> str:
        return "; ".join(rule.text for rule in self.rules)


def rule_of(constraint: Constraint, block: Block, design: Design, seen: np.ndarray) -> Rule:
    """Apply a constraint to one block. `seen` flags the values that the data bear on."""
    labels = design.labels[block.dim]
    has_data = seen[block.span]
    title = design.title(block)
    if constraint.at is None:
        weights = has_data * (labels - labels[has_data].mean()) ** float(constraint.degree)
        if constraint.degree:
            title += f" * centred {block.dim}"
        if constraint.degree > 1:
            title += f"^{constraint.degree}"
        subject = f"sum({title})"
    else:
        ends = {"first": labels[has_data][0], "last": labels[has_data][-1]}
        at = ends.get(str(constraint.at), constraint.at)
        if at not in labels[has_data].tolist():
            raise DataError(f"{constraint!r} needs data at {block.dim} {at}, and there are none.")
        weights = (labels == at).astype(float)
        subject = f"{title} at {at}"
    return Rule(block, weights, constraint.value, text=f"{subject} = {constraint.value:g}")


def given_rules(constraints: Sequence[Constraint], design: Design, seen: np.ndarray) -> list[Rule]:
    """Apply a user's constraints, and refuse any that is void or superfluous."""
    rules: list[Rule] = []
    for constraint in constraints:
        named = design.named(constraint.parameter)
        blocks = [block for block in named if constraint.term in (None, block.term)]
        if not blocks:
            valid = listing(map(design.title, design.blocks), 20)
            raise ValueError(f"{constraint!r} matches none of the model's parameters: {valid}.")
        for block in blocks:
            rules.append(rule_of(constraint, block, design, seen))
            rows = np.array([rule.weights for rule in rules if rule.block == block])
            if np.linalg.matrix_rank(rows / np.abs(rows).max(axis=1, keepdims=True)) < len(rows):
                raise ValueError(f"{constraint!r} repeats or contradicts the others. Remove it.")
    return rules
