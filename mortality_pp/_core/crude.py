"""Rough log rates, which start searches and centre priors."""

import numpy as np

from .._numerics.jit import Floats
from .likelihoods import Observations


def crude_surface(observations: Observations, offset: Floats) -> tuple[Floats, Floats, Floats]:
    """Return predictors by age and by cell, shrunk where data are thin, and age weights."""
    likelihood, weight = observations.likelihood, observations.on_grid(observations.weight)
    rows = np.arange(len(weight))
    near = np.exp(-np.abs(rows[:, None] - rows) / 1.5)
    response = observations.on_grid(observations.response)
    if likelihood.response_name != "deaths":
        response, total = response - offset, weight.sum(axis=1)
        level = (weight * response).sum(axis=1)
        level = np.where(
            total > 0, level / np.maximum(total, 1e-300), near @ level / (near @ total)
        )
        cells = np.where(weight > 0, response, level[:, None])
        return level, cells, total / total.max() + 1e-6
    weight = weight / weight.max()
    deaths = weight * response
    lived = weight * observations.on_grid(observations.size) * np.exp(offset)
    nearby = (near @ deaths.sum(axis=1) + 1e-3) / (near @ lived.sum(axis=1) + 1e-3)
    rate = (deaths.sum(axis=1) + 2) / (lived.sum(axis=1) + 2 / nearby)
    ratio = (deaths + 1) / (lived * rate[:, None] + 1)

    def predictor(share: Floats) -> Floats:
        return likelihood.to_predictor(likelihood.crude_rate(np.minimum(share, 0.95), np.ones(1)))

    return predictor(rate), predictor(rate[:, None] * ratio), deaths.mean(axis=1) + 0.01
