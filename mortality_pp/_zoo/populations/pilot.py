"""A first estimate for several populations, and the constraints that it meets."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._core.crude import crude_surface
from ..._core.likelihoods import Observations
from ..._numerics.jit import Floats
from ..._surface.constraints import Identification, Rule
from ..._surface.design import Block, Design
from ..._surface.pilot import Pilot, balance
from ..._surface.setup import Setup
from .design import JointTerms, joint_design

# A loading is scaled to sum to 1 if its balance is above this.
_SUMMABLE_BALANCE = 0.7
# A pattern of this size gives the SVD a direction where the residuals are all 0.
_TIE_BREAKER = 1e-6


class _Crude(NamedTuple):
    """Rough predictors, and the information in each age. Populations run along the first axis."""

    level: Floats
    cells: Floats
    age_weight: Floats


class _Product(NamedTuple):
    loading: Floats
    series: Floats


def _crude(design: Design, data: xr.Dataset) -> _Crude:
    years = design.labels["year"]
    offsets = design.surface.offset.reshape(-1, *design.shape)
    each = []
    for place, offset in zip(np.ndindex(design.keys.shape), offsets, strict=True):
        population = data.isel(dict(zip(design.keys.labels, place, strict=True)))
        observations = Observations.of(population, design.observations.likelihood)
        level, cells, age_weight = crude_surface(observations, offset)
        has_data = observations.used.values.any(axis=0)
        without_gaps = [np.interp(years, years[has_data], row[has_data]) for row in cells]
        each.append((level, without_gaps, age_weight))
    return _Crude(*map(np.array, zip(*each, strict=True)))


def _leading(residuals: Floats, age_weight: Floats) -> _Product:
    """Return the scaled loading and the series whose product is closest to (age, column)."""
    ages, columns = residuals.shape
    pattern = np.outer(np.linspace(1, 2, ages), np.cos(np.arange(columns)))
    residuals = residuals + _TIE_BREAKER * pattern
    series = np.linalg.svd(np.sqrt(age_weight)[:, None] * residuals, full_matrices=False)[2][0]
    loading = residuals @ series
    if balance(loading) > _SUMMABLE_BALANCE:
        size = loading.sum()
    else:
        size = np.abs(loading).sum() * np.sign(age_weight @ loading or 1)
    return _Product(loading=loading / size, series=series * size)


def _estimate(terms: JointTerms, design: Design, crude: _Crude, leader: int | None) -> Floats:
    """Fit alpha, then the common term, then each population's own."""
    values = design.template.copy()
    alpha = crude.cells.mean(axis=2, keepdims=True)
    values[design.positions("alpha")] = alpha.ravel()
    residuals = crude.cells - alpha
    pooled_weight = crude.age_weight.sum(axis=0)

    if terms.has_common_index:
        average = np.average(residuals, axis=0, weights=crude.age_weight.sum(axis=1))
        common = _leading(average if leader is None else residuals[leader], pooled_weight)
        values[design.positions("B")] = common.loading
        values[design.positions("K")] = common.series
        residuals = residuals - np.outer(common.loading, common.series)

    if terms.shares_beta:
        products = [_leading(np.hstack(list(residuals)), pooled_weight)]
    else:
        products = list(map(_leading, residuals, crude.age_weight))
    values[design.positions("beta")] = np.concatenate([each.loading for each in products])
    values[design.positions("kappa")] = np.concatenate([each.series for each in products])
    return values


def _seen(design: Design) -> np.ndarray:
    """Flag the values that some usable cell bears on."""
    used = design.keys.gather(design.observations.used.values)
    seen = np.zeros(design.size, bool)
    for block in design.blocks:
        own = used[block.term - 1] if block.term else used.any(axis=0)
        seen[block.span] = own.any(axis=0 if block.dim == "year" else 1)
    return seen


def _scale_rule(design: Design, loading: Block, estimate: Floats, age_weight: Floats) -> Rule:
    title = design.title(loading)
    if balance(estimate) > _SUMMABLE_BALANCE:
        return Rule(loading, np.ones(loading.size), 1.0, f"sum({title}) = 1")
    weight = age_weight[loading.term - 1] if loading.term else age_weight.sum(axis=0)
    text = f"{title} is scaled like its SVD estimate"
    return Rule(loading, weight * estimate, float(weight @ estimate**2), text)


def _mixing_rule(design: Design, values: Floats, age_weight: Floats) -> Rule:
    """With one beta, a multiple of K could pass into every kappa, and B would make up for it."""
    (common,) = design.named("B")
    weights = age_weight.sum(axis=0) * values[design.positions("beta")]
    text = "B holds no more of beta than its SVD estimate"
    return Rule(common, weights, float(weights @ values[common.span]), text)


def joint_setup(terms: JointTerms, data: xr.Dataset, leader: int | None = None) -> Setup:
    """The common term first follows the average population, or the one numbered `leader`."""
    design = joint_design(terms, data)
    crude = _crude(design, data)
    values = _estimate(terms, design, crude, leader)
    seen = _seen(design)
    rules = []
    for block in design.blocks:
        if block.dim == "year":
            has_data = seen[block.span]
            values[block.span] -= values[block.span][has_data].mean()
            rules.append(Rule(block, has_data * 1.0, 0.0, f"sum({design.title(block)}) = 0"))
        elif block.name != "alpha":
            rules.append(_scale_rule(design, block, values[block.span], crude.age_weight))
    if terms.has_common_index and terms.shares_beta:
        rules.append(_mixing_rule(design, values, crude.age_weight))
    return Setup(
        design=design,
        pilot=Pilot(values=values, level=crude.level, age_weight=crude.age_weight, summed=set()),
        identification=Identification(rules, supported=np.flatnonzero(seen)),
        start=values,
    )
