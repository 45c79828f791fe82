"""Log-likelihoods of cells as functions of their linear predictor, up to a constant."""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, kernel
from .linear import total
from .vector_math import exp, log1p, log_rising

POISSON, LOGIT, CLOGLOG, NEGATIVE_BINOMIAL, GAUSSIAN = range(5)


class Cells(NamedTuple):
    """Flat arrays over all cells; an unused cell has weight 0 and finite entries."""

    family: int
    response: Floats
    size: Floats
    weight: Floats


@kernel
def log_likelihood(cells: Cells, eta: Floats, log_dispersion: float, score: Floats) -> float:
    """Return the terms that involve `eta`, and write their derivatives to `score`."""
    family, response, size, weight = cells
    terms = np.empty(eta.size)
    dispersion = math.exp(log_dispersion)
    if family == POISSON:
        for i in range(eta.size):
            # Both terms share the cap, or a wild step would beat the true maximum.
            log_rate = min(eta[i], 500.0)
            mean = size[i] * exp(log_rate)
            terms[i] = weight[i] * (response[i] * log_rate - mean)
            score[i] = weight[i] * (response[i] - mean)
    elif family == LOGIT:
        for i in range(eta.size):
            odds = exp(eta[i])
            softplus = max(log1p(odds), eta[i])
            terms[i] = weight[i] * (response[i] * eta[i] - size[i] * softplus)
            score[i] = weight[i] * (response[i] - size[i] * odds / (1 + odds))
    elif family == CLOGLOG:
        for i in range(eta.size):
            force = exp(eta[i])
            q = -math.expm1(-force)
            spared = (size[i] - response[i]) * force
            terms[i] = weight[i] * (response[i] * math.log(q) - spared)
            score[i] = weight[i] * (response[i] * force * (1 - q) / q - spared)
    elif family == NEGATIVE_BINOMIAL:
        for i in range(eta.size):
            ratio = size[i] * exp(min(eta[i], 500.0)) / dispersion
            count = response[i] + dispersion
            terms[i] = weight[i] * (response[i] * min(eta[i], 500.0) - count * log1p(ratio))
            score[i] = weight[i] * (response[i] - count * ratio / (1 + ratio))
    else:
        for i in range(eta.size):
            error = response[i] - eta[i]
            score[i] = weight[i] * error / dispersion**2
            terms[i] = -0.5 * score[i] * error
    return total(terms)


@kernel
def log_normaliser(cells: Cells, log_dispersion: float) -> float:
    """Return the terms that involve the dispersion but not the predictor."""
    family, response, _, weight = cells
    if family == GAUSSIAN:
        return -log_dispersion * total(weight)
    if family != NEGATIVE_BINOMIAL:
        return 0.0
    dispersion = math.exp(log_dispersion)
    terms = np.empty(weight.size)
    for i in range(weight.size):
        terms[i] = weight[i] * log_rising(response[i], dispersion)
    return total(terms)


@kernel
def curvature(cells: Cells, eta: Floats, log_dispersion: float) -> Floats:
    """Return minus the second derivative of each cell's log-likelihood."""
    family, response, size, weight = cells
    dispersion = math.exp(log_dispersion)
    result = np.empty(eta.size)
    for i in range(eta.size):
        rate = exp(min(eta[i], 200.0))
        if family == POISSON:
            value = size[i] * rate
        elif family == LOGIT:
            value = size[i] * rate / (1 + rate) ** 2
        elif family == CLOGLOG:
            hazard = rate / math.expm1(rate)
            value = (size[i] - response[i]) * rate + response[i] * hazard * (hazard + rate - 1)
        elif family == NEGATIVE_BINOMIAL:
            ratio = size[i] * rate / dispersion
            value = (response[i] + dispersion) * ratio / (1 + ratio) ** 2
        else:
            value = 1 / dispersion**2
        result[i] = weight[i] * value
    return result
