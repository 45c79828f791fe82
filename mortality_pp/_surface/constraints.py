"""Finding a model's redundant directions, and linear constraints that remove them."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._core.spec import Spec
from .._errors import DataError, check_count, listing
from .._numerics.jit import Floats, Ints
from .design import Block, Design
from .kernels import surface
from .pilot import Pilot, fixed_loadings

_HIGHEST_DEGREE = 6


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


def _title(block: Block, design: Design) -> str:
    return block.name + (f"[{block.term}]" if block.term and len(design.named("kappa")) > 1 else "")


def _rule(constraint: Constraint, block: Block, design: Design, seen: np.ndarray) -> Rule:
    labels, seen, title = design.labels[block.dim], seen[block.span], _title(block, design)
    if constraint.at is None:
        weights = seen * (labels - labels[seen].mean()) ** float(constraint.degree)
        power = ["", f" * centred {block.dim}", f" * centred {block.dim}^{constraint.degree}"]
        text = f"sum({title}{power[min(constraint.degree, 2)]})"
    else:
        at = {"first": labels[seen][0], "last": labels[seen][-1]}.get(
            str(constraint.at), constraint.at
        )
        if at not in labels[seen].tolist():
            raise DataError(f"{constraint!r} needs data at {block.dim} {at}, and there are none.")
        weights, text = (labels == at).astype(float), f"{title} at {at}"
    return Rule(block, weights, constraint.value, f"{text} = {constraint.value:g}")


def _given_rules(constraints: Sequence[Constraint], design: Design, seen: np.ndarray) -> list[Rule]:
    rules: list[Rule] = []
    for constraint in constraints:
        blocks = [
            b for b in design.named(constraint.parameter) if constraint.term in (None, b.term)
        ]
        if not blocks:
            valid = listing((_title(block, design) for block in design.blocks), 20)
            raise ValueError(f"{constraint!r} matches none of the model's parameters: {valid}.")
        for block in blocks:
            rules.append(_rule(constraint, block, design, seen))
            rows = np.array(
                [r.weights / np.abs(r.weights).max() for r in rules if r.block == block]
            )
            if np.linalg.matrix_rank(rows) < len(rows):
                raise ValueError(f"{constraint!r} repeats or contradicts the others. Remove it.")
    return rules


def _candidates(design: Design, pilot: Pilot, seen: np.ndarray) -> Iterator[Rule]:
    """Yield the usual constraints, most usual first."""
    loadings = [loading for loading, _ in design.bilinear()]
    for block in loadings:
        own, title = pilot.values[block.span], _title(block, design)
        if block.first in pilot.summed:
            yield Rule(block, np.ones(block.size), 1.0, f"sum({title}) = 1")
        else:
            weights = pilot.age_weight * own
            yield Rule(
                block, weights, float(weights @ own), f"{title} is scaled like its SVD estimate"
            )
    for block in (loading for loading in loadings if loading.name == "beta"):
        own, title = pilot.values[block.span], _title(block, design)
        for function in fixed_loadings(design).T:
            yield Rule(block, function, 0.0, f"{title} is orthogonal to a fixed age function")
        for other in (o for o in loadings if o.name == "beta" and o != block):
            weights = pilot.age_weight * pilot.values[other.span]
            text = f"{title} holds no more of {_title(other, design)} than its SVD estimate"
            yield Rule(block, weights, float(weights @ own), text)
    for name in ("gamma", "kappa"):
        for degree in range(_HIGHEST_DEGREE + 1):
            for block in design.named(name):
                if degree < seen[block.span].sum():
                    yield _rule(Constraint(name, degree=degree), block, design, seen)


def _generic_information(design: Design, pilot: Pilot, used: np.ndarray, free: Ints) -> Floats:
    """Return J'J of the used cells at a point that has no special structure."""
    values = design.template.copy()
    values[design.free] = np.random.default_rng(0).standard_normal(design.free.size)
    for loading, _ in design.bilinear():
        shape = pilot.values[loading.span]
        values[loading.span] = 0.5 * values[loading.span] + shape / np.sqrt(np.mean(shape**2))
    weight = used.ravel().astype(float)
    return surface.information(design.surface, values, weight, np.zeros(weight.size), free, 0)


def _null_space(information: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal redundant directions, in units of the scale also returned."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
    return linalg.eigh(information * scale * scale[:, None], subset_by_value=(-1, 1e-11))[1], scale


def identify(design: Design, pilot: Pilot, constraints: Sequence[Constraint]) -> Identification:
    used = design.observations.used.values
    seen = np.zeros(design.size, dtype=bool)
    seen[design.free] = _generic_information(design, pilot, used, design.free).diagonal() > 0
    for block in design.blocks:
        if not seen[block.span].any():
            raise DataError(f"No usable cell bears on {_title(block, design)}. Use more ages.")
    # Redundancy is a property of the model, so scattered empty cells are counted as present.
    pattern = used.any(axis=1)[:, None] & used.any(axis=0)
    for block in design.named("gamma"):
        pattern &= used | seen[block.span][design.surface.cohort]
    supported = np.flatnonzero(seen)
    null, scale = _null_space(_generic_information(design, pilot, pattern, supported))

    def removes_a_direction(rule: Rule) -> bool:
        nonlocal null
        row = Identification([rule], supported).matrix(design.size)[0, supported] * scale
        effect = row @ null / np.linalg.norm(row)
        if removes := bool(np.linalg.norm(effect) > 1e-5):
            null = null @ linalg.null_space(effect[None])
        return removes

    rules = _given_rules(constraints, design, seen)
    for rule in rules:
        removes_a_direction(rule)
    for rule in _candidates(design, pilot, seen):
        if null.size and removes_a_direction(rule):
            rules.append(rule)
    if null.size:
        raise DataError(
            f"On these {design.shape[0]} ages and {design.shape[1]} years the model cannot tell "
            f"{_involved(design, supported, null)} apart. Use more ages and years, or fewer terms."
        )
    return Identification(rules, supported)


def _involved(design: Design, positions: Ints, null: Floats) -> str:
    loose = np.zeros(design.size, dtype=bool)
    loose[positions] = np.abs(null).max(axis=1) > 1e-4
    parts = []
    for block in (block for block in design.blocks if loose[block.span].any()):
        some = loose[block.span].mean() < 0.5
        where = f" at {block.dim} {listing(design.labels[block.dim][loose[block.span]], 4)}"
        parts.append(_title(block, design) + where * bool(some))
    return " and ".join(parts)


def check_determined(design: Design, pilot: Pilot, identification: Identification) -> None:
    """Refuse data that leave some of the parameters to the priors alone."""
    ages = [np.arange(b.first, b.first + b.size) for b in design.blocks if b.dim == "age"]
    positions = np.union1d(
        identification.supported, np.concatenate([identification.supported, *ages])
    )
    information = _generic_information(design, pilot, design.observations.used.values, positions)
    rows = identification.matrix(design.size)[:, positions]
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    null = _null_space(information + rows.T @ rows)[0]
    if null.size:
        raise DataError(
            f"Too few usable cells determine {_involved(design, positions, null)}. Leave those "
            "ages or years out, join them with group_ages, or use method='mcmc'."
        )


def feasible(
    design: Design, identification: Identification, values: Floats, weight: Floats
) -> Floats:
    """Move `values` onto the constraints, changing the weighted predictor as little as possible."""
    values, free = values.copy(), design.free
    if not identification.rules:
        return values
    for loading, index in design.bilinear():
        for rule in identification.rules:
            if (
                rule.value
                and rule.block in (loading, index)
                and (now := rule.weights @ values[rule.block.span])
            ):
                factor = (rule.value / now) ** (1 if rule.block == loading else -1)
                values[loading.span] *= factor
                values[index.span] /= factor
                break
    rows = identification.matrix(design.size)
    wanted = np.array([rule.value for rule in identification.rules])
    matrix = surface.information(design.surface, values, weight, np.zeros(weight.size), free, 0)
    diagonal = matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1e6 * diagonal.max()))
    scaled = rows[:, free] * scale
    norms = np.linalg.norm(scaled, axis=1)
    scaled /= norms[:, None]
    system = matrix * scale * scale[:, None] + scaled.T @ scaled + 1e-9 * np.eye(free.size)
    bent = linalg.cho_solve(linalg.cho_factor(system), scaled.T)
    for _ in range(2):  # The second pass removes the rounding error of the first.
        values[free] += scale * (
            bent @ np.linalg.solve(scaled @ bent, (wanted - rows @ values) / norms)
        )
    return values
