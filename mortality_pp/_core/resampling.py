"""New responses for a bootstrap."""

from dataclasses import dataclass

import numpy as np

from .._numerics.jit import Floats
from .._sampling.drivers import Draws
from .likelihoods import Observations
from .problem import Refit

_BISECTIONS = 45


@dataclass(frozen=True)
class Replicator:
    """Draws a response around the fitted `mean`, and refits to it."""

    observations: Observations
    mean: Floats
    dispersion: Floats
    kind: str
    deaths: str
    refit: Refit

    def __call__(self, rng: np.random.Generator) -> Draws | None:
        return self.refit(self.response(rng))

    def response(self, rng: np.random.Generator) -> Floats:
        cells = self.observations
        if self.kind == "semiparametric":
            centre = cells.response if self.deaths == "observed" else self.mean
            return cells.simulate(centre, self.dispersion, rng)
        root_weight = np.sqrt(cells.weight)
        pool = root_weight * self.residual(cells.response)
        return self.response_with(rng.choice(pool, pool.size) / root_weight)

    def residual(self, response: Floats) -> Floats:
        """Return the deviance residuals of a response."""
        cells = self.observations
        deviance = cells.likelihood.deviance(response, cells.size, self.mean, self.dispersion)
        return np.sign(response - self.mean) * np.sqrt(np.maximum(deviance, 0))

    def response_with(self, residual: Floats) -> Floats:
        """Invert `residual` by bisection; where there is no solution, give the nearest bound."""
        cells = self.observations
        if not cells.likelihood.is_of_deaths:
            return self.mean + residual
        generous_bound = (self.mean + 1) * (2 + residual**2) * (1 + 1 / self.dispersion)
        low = np.zeros(self.mean.size)
        high = np.minimum(cells.likelihood.most(cells.size), generous_bound)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_high = self.residual(middle) > residual
            low = np.where(is_too_high, low, middle)
            high = np.where(is_too_high, middle, high)
        return low
