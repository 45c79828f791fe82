"""The PyMC model of an affine model, with its states integrated out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from ..._core import priors
from ..._core.priors import Prior
from ..._core.processes import correlation_root
from ..._numerics.jit import Floats
from .kernel import Target
from .loadings import System
from .structure import Structure

# Gauss-Legendre nodes integrate a year of these smooth exponentials to rounding error.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_DOUBLINGS = 4  # The exponential series has 16 terms.


def _gaussian_loadings(
    template: System, Delta: Any, C: Any, gamma: Any, count: int
) -> tuple[Any, Any]:
    """Solve the linear equation of (-B, 1, ageing weight) by its series, and A by quadrature."""
    m = template.level.size
    sources = 2 if template.ageing.any() else 1
    lift, fixed = np.eye(m + sources, m), np.zeros((m + sources, m + sources))
    fixed[:m, m:] = np.column_stack([template.level, template.ageing])[:, :sources]
    drift = fixed - pt.dot(lift, pt.dot(Delta.T, lift.T))
    if sources == 2:
        drift -= gamma * np.diag(np.arange(m + 2) == m + 1)
    powers = pt.as_tensor(np.eye(m + sources))
    for _ in range(_DOUBLINGS):
        powers, drift = pt.concatenate([powers, pt.dot(powers, drift)]), pt.dot(drift, drift)
    times, orders = np.append((_NODES + 1) / 2, 1), np.arange(2**_DOUBLINGS)
    series = times[:, None] ** orders / [math.factorial(order) for order in orders]
    within = pt.dot(series, powers.reshape((orders.size, -1))).reshape(
        (times.size, m + sources, m + sources)
    )
    starts, jump = pt.as_tensor(np.eye(m + sources)[:, m:]), within[-1]
    for _ in range(math.ceil(math.log2(count))):
        starts, jump = pt.concatenate([starts, pt.dot(jump, starts)], axis=1), pt.dot(jump, jump)
    z = pt.dot(within[:, :m].reshape((times.size * m, m + sources)), starts[:, : count * sources])
    z = z.reshape((times.size, m, count, sources))
    weights = [1.0, pt.exp(gamma * np.arange(1.0, count + 1))] if sources == 2 else [1.0]
    A, B = [], []
    for s, first in enumerate(weights):
        B.append(-(first * z[-1, :, :, s]).T)
        for r, second in enumerate(weights):
            squares = (z[:-1, :, None, :, s] * C[None, :, :, None] * z[:-1, None, :, :, r]).sum(
                axis=(1, 2)
            )
            A.append(first * second * pt.cumsum(pt.dot(_WEIGHTS / 4, squares)))
    return pt.add(*A) if sources == 2 else A[0], pt.add(*B) if sources == 2 else B[0]


def _square_root_loadings(delta: Any, sigma: Any, pull: Any, count: int) -> tuple[Any, Any]:
    tau, root = np.arange(1.0, count + 1)[:, None], pt.sqrt(delta**2 + 2 * sigma**2)
    grown, both = pt.expm1(root * tau), delta + root
    A = 2 * pull / sigma**2 * (both * tau / 2 - pt.log1p(both * grown / (2 * root)))
    return A.sum(axis=1), -2 * grown / (both * grown + 2 * root)


def _decayed(rate: Any) -> Any:
    safe = pt.switch(pt.abs(rate) < 1e-8, 1.0, rate)
    return pt.switch(pt.abs(rate) < 1e-8, 1 - rate / 2, -pt.expm1(-safe) / safe)


def _gaussian_fit(initial: Floats, kappa: Any, C: Any, errors: Any, b: Any, precision: Any) -> Any:
    """Integrate all the states at once; return the log-likelihood less the noise's constant."""
    (mean, variances), (cohorts, m) = initial, (errors.type.shape[0], initial.shape[1])
    decay, root = pt.exp(-kappa), pt.linalg.cholesky(C * _decayed(kappa[:, None] + kappa))
    whiten, times = pt.linalg.solve_triangular(root, np.eye(m), lower=True), np.eye(cohorts + 1)

    def blocks(pattern: Floats, block: Any) -> Any:
        spread = pattern[:, None, :, None] * block[:, :, None, :]
        return spread.reshape((len(pattern) * m, (cohorts + 1) * m))

    # The states are deviations from their prior mean; these rows turn them into standard shocks.
    steps = blocks(times[1:], whiten[None]) - blocks(times[:-1], (whiten * decay)[None])
    shocks = pt.concatenate([np.kron(times[:1], np.diag(variances**-0.5)), steps])
    errors = errors - pt.dot(mean * pt.exp(-np.arange(1.0, cohorts + 1)[:, None] * kappa), b.T)
    seen = pt.dot(precision, (b[:, :, None] * b[:, None]).reshape((-1, m * m))).reshape(
        (cohorts, m, m)
    )
    seen = pt.concatenate([np.zeros((m, (cohorts + 1) * m)), blocks(times[1:], seen)])
    whole = pt.linalg.cholesky(pt.dot(shocks.T, shocks) + seen)
    pull = pt.concatenate([np.zeros(m), pt.dot(precision * errors, b).ravel()])
    states = pt.linalg.solve_triangular(
        whole.T, pt.linalg.solve_triangular(whole, pull, lower=True), lower=False
    )
    # The squares are least at these states, so their rounding error hardly reaches the result.
    rest = errors - pt.dot(states[m:].reshape((cohorts, m)), b.T)
    squares = (precision * rest**2).sum() + (pt.dot(shocks, states) ** 2).sum()
    volume = (
        pt.log(pt.diag(whole)).sum()
        + cohorts * pt.log(pt.diag(root)).sum()
        + np.log(variances).sum() / 2
    )
    return -0.5 * squares - volume


def _square_root_fit(
    initial: Floats, p: dict[str, Any], errors: Any, b: Any, precision: Any
) -> Any:
    """Filter cohort by cohort, since each step's variance depends on the last filtered mean."""
    m = initial.shape[1]

    def update(
        error: Any, weight: Any, mean: Any, P: Any, b: Any, decay: Any, step: Any, theta: Any
    ) -> Any:
        level = (mean + pt.sqrt(mean**2 + pt.diag(P))) / 2
        shock = np.eye(m) * step * (theta * (1 - decay) / 2 + decay * level)
        mean, root = (
            theta + decay * (mean - theta),
            pt.linalg.cholesky(decay[:, None] * P * decay + shock),
        )
        seen, error = pt.dot(b, root), error - pt.dot(b, mean)
        inner = pt.linalg.cholesky(np.eye(m) + pt.dot(seen.T * weight, seen))
        half = pt.linalg.solve_triangular(inner, root.T, lower=True)
        P = pt.dot(half.T, half)
        change = pt.dot(P, pt.dot(weight * error, b))
        squares = (weight * (error - pt.dot(b, change)) ** 2).sum() + (
            pt.linalg.solve_triangular(root, change, lower=True) ** 2
        ).sum()
        positive = -pt.softplus(-1.7 * (mean + change) / pt.sqrt(pt.diag(P))).sum()
        return (
            pt.specify_shape(mean + change, (m,)),
            pt.specify_shape(P, (m, m)),
            positive - 0.5 * squares - pt.log(pt.diag(inner)).sum(),
        )

    first = [pt.as_tensor(initial[0]), pt.as_tensor(np.diag(initial[1])), None]
    shared = [b, pt.exp(-p["kappa"]), p["sigma"] ** 2 * _decayed(p["kappa"]), p["theta_P"]]
    return pytensor.scan(update, [errors, precision], first, shared, return_updates=False)[2].sum()


def _report(
    structure: Structure, target: Target, p: Mapping[str, Any], Delta: Any, Sigma: Any
) -> None:
    """Add the parameters as a fit reports them, with ageing factors measured at age 0."""
    gamma = p["gamma"][0] if "gamma" in p else pt.zeros(())
    unit = pt.exp(-gamma * target.template.base * target.template.ageing)
    reported = structure.entries(Delta * unit[:, None] / unit, Sigma * unit[:, None])
    reported |= {name: p[name] for name in ("kappa", "theta_P") if name in p}
    reported |= {name: p[name][0] for name in ("gamma", "r2", "rc") if name in p}
    reported["r1"] = p["r_pivot"][0] * pt.exp(-target.pivot * p["r2"][0])
    layout = structure.layout()
    layout.add_coords()
    for name, value in reported.items():
        pm.Deterministic(name, value, dims=layout.dims[name] or None)


def build(
    structure: Structure, target: Target, chosen: Mapping[str, Prior], sizes: Mapping[str, int]
) -> pm.Model:
    """An ageing factor is measured here by its part in the force at the base age."""
    m = structure.size
    y, weight, _, averaged = target.panel
    count, tau = y.shape[1], np.arange(1.0, y.shape[1] + 1)
    with pm.Model(model=None) as graph:
        p = {
            name: priors.shaped_variable(chosen[name], f"{name}_prior", (size,))
            for name, size in sizes.items()
        }
        drift = pt.concatenate([p[name] for name in p if name.startswith("delta")])
        Delta, C = (
            pt.dot(drift, target.basis.reshape(-1, m * m)).reshape((m, m)),
            np.eye(m) * p["sigma"] ** 2,
        )
        root = np.eye(m) * p["sigma"]
        if "correlation" in p:
            rows = correlation_root(
                [pt.tanh(p["correlation"][i]) for i in range(m * (m - 1) // 2)], m
            )
            root = (
                pt.stack([pt.stack([*row, *np.zeros(m - len(row))]) for row in rows])
                * p["sigma"][:, None]
            )
            C = pt.dot(root, root.T)
        _report(structure, target, p, Delta, root)
        if structure.square_root:
            A, B = _square_root_loadings(
                pt.diag(Delta), p["sigma"], p["kappa"] * p["theta_P"], count
            )
        else:
            A, B = _gaussian_loadings(
                target.template, Delta, C, p["gamma"][0] if "gamma" in p else None, count
            )
        observe = -np.diag(1 / tau) if averaged else np.eye(count, k=-1) - np.eye(count)
        own = p["r_pivot"] * pt.exp(p["r2"] * (tau - target.pivot))
        noise = p["rc"] + (pt.cumsum(own) / tau if averaged else own)
        constant = np.log(weight[weight > 0] / (2 * math.pi)).sum() - pt.dot(
            (weight > 0).sum(axis=0) * 1.0, pt.log(noise)
        )
        seen = pt.specify_shape(y - pt.dot(observe, A), y.shape), pt.dot(observe, B), weight / noise
        if structure.square_root:
            fit = _square_root_fit(target.initial, p, *seen)
        else:
            fit = _gaussian_fit(target.initial, p["kappa"], C, *seen)
        pm.Potential("likelihood", fit + constant / 2)
    return graph
