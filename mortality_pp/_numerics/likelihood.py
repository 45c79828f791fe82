"""Log-likelihoods of cells as functions of their linear predictor eta, up to a constant.

A cell has the response y, the size n (its exposure, or its lives) and a weight, which
multiplies its log-likelihood. The score is the derivative of that in eta.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, inlined, kernel
from .linear import total
from .vector_math import exp, log1p, log_rising

# The families from the negative binomial on have a dispersion.
POISSON, LOGIT, CLOGLOG, NEGATIVE_BINOMIAL, GAUSSIAN = range(5)
# Caps on eta that keep a mean finite, and its square too.
HIGHEST_ETA = 500.0
HIGHEST_ETA_IN_CURVATURE = 200.0


class Cells(NamedTuple):
    """Flat arrays over all cells; an unused cell has weight 0 and finite entries."""

    family: int
    response: Floats
    size: Floats
    weight: Floats


@inlined
def _poisson(y: float, n: float, eta: float) -> tuple[float, float]:
    """Return y eta - n exp(eta), and the score."""
    # Both terms share the cap, or a wild step would beat the true maximum.
    log_rate = min(eta, HIGHEST_ETA)
    mean = n * exp(log_rate)
    return y * log_rate - mean, y - mean


@inlined
def _logit(y: float, n: float, eta: float) -> tuple[float, float]:
    """Return the binomial's y eta - n log(1 + exp(eta)), and the score."""
    odds = exp(eta)
    softplus = max(log1p(odds), eta)  # Where `exp` stops growing, this goes on.
    return y * eta - n * softplus, y - n * odds / (1 + odds)


@inlined
def _cloglog(y: float, n: float, eta: float) -> tuple[float, float]:
    """Return y log(q) + (n - y) log(1 - q) for q = 1 - exp(-exp(eta)), and the score."""
    force = exp(eta)
    q = -math.expm1(-force)
    spared = (n - y) * force
    return y * math.log(q) - spared, y * force * (1 - q) / q - spared


@inlined
def _negative_binomial(y: float, n: float, eta: float, dispersion: float) -> tuple[float, float]:
    """Return y eta - (y + dispersion) log(1 + n exp(eta) / dispersion), and the score."""
    log_rate = min(eta, HIGHEST_ETA)
    ratio = n * exp(log_rate) / dispersion
    count = y + dispersion
    return y * log_rate - count * log1p(ratio), y - count * ratio / (1 + ratio)


@kernel
def log_likelihood(cells: Cells, eta: Floats, log_dispersion: float, score: Floats) -> float:
    """Return the terms that involve `eta`, and write their derivatives to `score`.

    The Gaussian's dispersion is its sd. Each family has a loop of its own, which can vectorise.
    """
    family, response, size, weight = cells
    terms = np.empty(eta.size)
    dispersion = math.exp(log_dispersion)
    if family == POISSON:
        for i in range(eta.size):
            term, slope = _poisson(response[i], size[i], eta[i])
            terms[i] = weight[i] * term
            score[i] = weight[i] * slope
    elif family == LOGIT:
        for i in range(eta.size):
            term, slope = _logit(response[i], size[i], eta[i])
            terms[i] = weight[i] * term
            score[i] = weight[i] * slope
    elif family == CLOGLOG:
        for i in range(eta.size):
            term, slope = _cloglog(response[i], size[i], eta[i])
            terms[i] = weight[i] * term
            score[i] = weight[i] * slope
    elif family == NEGATIVE_BINOMIAL:
        for i in range(eta.size):
            term, slope = _negative_binomial(response[i], size[i], eta[i], dispersion)
            terms[i] = weight[i] * term
            score[i] = weight[i] * slope
    else:
        for i in range(eta.size):
            error = response[i] - eta[i]
            score[i] = weight[i] * error / dispersion**2
            terms[i] = -0.5 * score[i] * error
    return total(terms)


@kernel
def log_normaliser(cells: Cells, log_dispersion: float) -> float:
    """Return the terms that involve the dispersion d but not the predictor.

    They are -log(d) for the Gaussian, and log(Gamma(y + d) / Gamma(d) / d^y) for the negative
    binomial.
    """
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
    """Return minus the second derivative in `eta` of each cell's log-likelihood."""
    family, response, size, weight = cells
    dispersion = math.exp(log_dispersion)
    result = np.empty(eta.size)
    for i in range(eta.size):
        rate = exp(min(eta[i], HIGHEST_ETA_IN_CURVATURE))
        if family == POISSON:
            bend = size[i] * rate
        elif family == LOGIT:
            bend = size[i] * rate / (1 + rate) ** 2
        elif family == CLOGLOG:
            slope_of_log_q = rate / math.expm1(rate)
            of_survivors = (size[i] - response[i]) * rate
            bend = of_survivors + response[i] * slope_of_log_q * (slope_of_log_q + rate - 1)
        elif family == NEGATIVE_BINOMIAL:
            ratio = size[i] * rate / dispersion
            bend = (response[i] + dispersion) * ratio / (1 + ratio) ** 2
        else:
            bend = 1 / dispersion**2
        result[i] = weight[i] * bend
    return result
