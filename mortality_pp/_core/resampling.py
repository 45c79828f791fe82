"""New responses for a bootstrap."""

from dataclasses import dataclass

import numpy as np

from .._numerics.jit import Floats
from .._sampling.drivers import Draws
from .likelihoods import Observations
from .problem import Refit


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
        root = np.sqrt(cells.weight)
        pool = root * self.residual(cells.response)
        return self.response_with(rng.choice(pool, pool.size) / root)

    def residual(self, response: Floats) -> Floats:
        deviance = self.observations.likelihood.deviance(
            response, self.observations.size, self.mean, self.dispersion
        )
        return np.sign(response - self.mean) * np.sqrt(np.maximum(deviance, 0))

    def response_with(self, residual: Floats) -> Floats:
        """Invert `residual` by bisection; where there is no solution, give the nearest bound."""
        cells = self.observations
        if cells.likelihood.response_name != "deaths":
            return self.mean + residual
        low, high = (
            np.zeros(self.mean.size),
            np.broadcast_to(cells.likelihood.most(cells.size), self.mean.shape),
        )
        high = np.minimum(high, (self.mean + 1) * (2 + residual**2) * (1 + 1 / self.dispersion))
        for _ in range(45):
            middle = (low + high) / 2
            above = self.residual(middle) > residual
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low
