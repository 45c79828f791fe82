"""Rough log rates, which start searches and centre priors."""

from typing import NamedTuple

import numpy as np

from .._numerics.jit import Floats
from .likelihoods import Observations

# An age borrows from its neighbours with a weight that falls by 1/e in so many rows.
_REACH = 1.5
# An age's rate is shrunk to its neighbours', and a cell's to its age's, as if by so many deaths.
_DEATHS_BORROWED_BY_AGE = 2
_DEATHS_BORROWED_BY_CELL = 1
# A binomial predictor is infinite where everybody dies.
_LARGEST_SHARE = 0.95
# These keep ages without data from giving 0 / 0, or from having no weight at all.
_TRACE = 1e-3
_LEAST_WEIGHT_OF_DEATHS = 0.01
_LEAST_WEIGHT_OF_RATES = 1e-6


class CrudeSurface(NamedTuple):
    """Predictors that are shrunk where data are thin, and how much each age is known."""

    by_age: Floats
    by_cell: Floats
    age_weights: Floats


def _nearness(ages: int) -> Floats:
    rows = np.arange(ages)
    return np.exp(-np.abs(rows[:, None] - rows) / _REACH)


def _of_rates(observations: Observations, offset: Floats) -> CrudeSurface:
    weight = observations.on_grid(observations.weight)
    response = observations.on_grid(observations.response) - offset
    age_weight = weight.sum(axis=1)
    age_sum = (weight * response).sum(axis=1)
    near = _nearness(len(weight))
    borrowed = near @ age_sum / (near @ age_weight)
    by_age = np.divide(age_sum, age_weight, out=borrowed, where=age_weight > 0)
    by_cell = np.where(weight > 0, response, by_age[:, None])
    return CrudeSurface(by_age, by_cell, age_weight / age_weight.max() + _LEAST_WEIGHT_OF_RATES)


def _of_deaths(observations: Observations, offset: Floats) -> CrudeSurface:
    likelihood = observations.likelihood
    weight = observations.on_grid(observations.weight)
    weight = weight / weight.max()
    deaths = weight * observations.on_grid(observations.response)
    lived = weight * observations.on_grid(observations.size) * np.exp(offset)

    near = _nearness(len(weight))
    nearby_rate = (near @ deaths.sum(axis=1) + _TRACE) / (near @ lived.sum(axis=1) + _TRACE)
    age_deaths = deaths.sum(axis=1) + _DEATHS_BORROWED_BY_AGE
    age_rate = age_deaths / (lived.sum(axis=1) + _DEATHS_BORROWED_BY_AGE / nearby_rate)
    expected = lived * age_rate[:, None]
    ratio = (deaths + _DEATHS_BORROWED_BY_CELL) / (expected + _DEATHS_BORROWED_BY_CELL)

    def predictor(share: Floats) -> Floats:
        mx = likelihood.crude_rate(np.minimum(share, _LARGEST_SHARE), np.ones(1))
        return likelihood.to_predictor(mx)

    return CrudeSurface(
        by_age=predictor(age_rate),
        by_cell=predictor(age_rate[:, None] * ratio),
        age_weights=deaths.mean(axis=1) + _LEAST_WEIGHT_OF_DEATHS,
    )


def crude_surface(observations: Observations, offset: Floats) -> CrudeSurface:
    estimate = _of_deaths if observations.likelihood.is_of_deaths else _of_rates
    return estimate(observations, offset)
