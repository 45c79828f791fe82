"""A fit's values in the cells that it used."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.jit import Floats
from .engine import Fitted
from .likelihoods import Observations


def cell_rates(fitted: Fitted) -> Iterator[tuple[Floats, Floats]]:
    """Yield (rates, dispersion) of the used cells, for a few draws at a time."""
    used = fitted.observations.used.values
    for part in fitted.in_parts(used.size):
        yield fitted.model._observed_scale(part)[:, used], fitted.model._dispersion(part, used)


def cell_log_likelihoods(fitted: Fitted) -> Iterator[Floats]:
    if fitted.own_observed:
        yield from fitted.own_observed.log_likelihoods(fitted)
        return
    cells = fitted.observations
    for mx, dispersion in cell_rates(fitted):
        yield cells.log_densities(cells.response, cells.likelihood.to_predictor(mx), dispersion)


def cell_replicates(fitted: Fitted, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield each draw's replicate of the observations, for a few draws at a time."""
    if fitted.own_observed:
        yield from fitted.own_observed.replicates(fitted, rng)
        return
    cells = fitted.observations
    for mx, dispersion in cell_rates(fitted):
        yield cells.simulate(cells.likelihood.mean(cells.size, mx), dispersion, rng)


@dataclass(frozen=True)
class Centre:
    """The mean over draws of the predictor, and of the log dispersion."""

    cells: Observations
    eta: Floats
    dispersion: Floats

    @classmethod
    def of(cls, fitted: Fitted) -> "Centre":
        cells = fitted.observations
        eta = np.zeros(cells.response.size)
        log_dispersion = np.zeros(cells.response.size)
        for mx, dispersion in cell_rates(fitted):
            eta += cells.likelihood.to_predictor(mx).sum(axis=0) / fitted.count
            log_dispersion += np.log(dispersion).sum(axis=0) / fitted.count
        return cls(cells, eta, np.exp(log_dispersion))

    @cached_property
    def rates(self) -> Floats:
        return self.cells.likelihood.to_rate(self.eta.copy())

    @property
    def observed(self) -> Floats:
        return self.cells.likelihood.crude_rate(self.cells.response, self.cells.size)

    @property
    def mean(self) -> Floats:
        return self.cells.likelihood.mean(self.cells.size, self.rates)

    @cached_property
    def deviances(self) -> Floats:
        cells = self.cells
        each = cells.likelihood.deviance(cells.response, cells.size, self.mean, self.dispersion)
        return cells.weight * np.maximum(each, 0)

    @property
    def log_likelihoods(self) -> Floats:
        return self.cells.log_densities(self.cells.response, self.eta, self.dispersion)

    @property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods.sum())
