"""The autoregression bound to its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import optimize, special

from ..._core import priors
from ..._core.likelihoods import LogVariance, Observations
from ..._core.priors import Prior
from ..._core.problem import HELPER, Layout, Problem, joined
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.gibbs_step import Gibbs, GibbsStep
from . import kernel

NAMES = ("mu", "a", "b", "sigma2")


def below(values: Floats, steps: int) -> Floats:
    """Shift the first axis to older ages; the youngest keep their own values."""
    return np.concatenate([values[:steps], values[:-steps]])


def log_rates(data: xr.Dataset) -> Floats:
    """Return the observed log rates, with NaN where there are none to use."""
    return np.where(data["observed"].values > 0, LogVariance().response_and_size(data)[0], np.nan)


def regression(y: Floats) -> Floats:
    """Return (age, later year, column): 1, the gaps to the two ages below, and the change."""
    earlier = y[:, :-1]
    return np.stack(
        [
            np.ones(earlier.shape),
            below(earlier, 1) - earlier,
            below(earlier, 2) - earlier,
            np.diff(y),
        ],
        -1,
    )


def _with_shares(draws: Draws) -> Draws:
    """Add the graph's free variables. PyMC would draw any that a fit lacks from their priors."""
    a, b = draws["a"], draws["b"]
    return draws | {"a_share": a[..., 1:], "b_share": (b / np.maximum(1 - a, 1e-300))[..., 2:]}


class StarProblem(Problem):
    """The graph breaks a stick: `a_share` is a, and `b_share` is b / (1 - a)."""

    tune = 50

    def __init__(self, given: Mapping[str, Prior], data: xr.Dataset):
        self._cells, self._ages = Observations.of(data, LogVariance()), data.sizes["age"]
        self._y, weight = log_rates(data), data["weight"].values[:, 1:]
        self._columns = np.nan_to_num(regression(self._y)) * np.sqrt(weight)[..., None]
        ages = data["age"].values
        self.layout = Layout(
            dict.fromkeys(NAMES, ("age",)) | {"a_share": ("a_age",), "b_share": ("b_age",)},
            {"age": ages, "a_age": ages[1:], "b_age": ages[2:]},
            {"a_share": HELPER, "b_share": HELPER},
        )
        defaults = {
            "mu": Prior("Normal", mu=0, sigma=10),
            "a_share": Prior("Beta", alpha=1, beta=np.minimum(np.arange(1, self._ages), 2)),
            "b_share": Prior("Beta", alpha=1, beta=1),
            "sigma2": LogVariance.dispersion_prior,
        }
        self._given, self._priors = given, priors.merged(defaults, given)

    def least_squares(self) -> Draws:
        rows = []
        for x, columns in enumerate(self._columns):
            root, rest = columns[:, 0], columns[:, 1:]
            centred = rest - np.outer(root, root @ rest / (root @ root))
            # The residual mixes those of the corners; a non-negative regression finds the least.
            corners = centred[:, 2:] - np.pad(centred[:, : min(x, 2)], ((0, 0), (1, 0)))
            mix = optimize.nnls(
                np.vstack([corners, np.ones(corners.shape[1])]), np.eye(len(root) + 1)[-1]
            )[0]
            a, b = np.pad(mix / mix.sum(), (0, 2))[1:3]
            errors = rest @ (-a, -b, 1)
            mu = root @ errors / (root @ root)
            rows.append(
                (mu, a, b, max(((errors - mu * root) ** 2).sum() / (root @ root - 1), 1e-12))
            )
        return _with_shares(dict(zip(NAMES, np.transpose(rows), strict=True)))

    def graph(self) -> pm.Model:
        with pm.Model(coords=self.layout.coords, model=None) as graph:
            mu = priors.variable(self._priors["mu"], "mu", ("age",))
            shares = []
            for count, name in enumerate(("a", "b"), 1):
                if priors.support(prior := self._priors[f"{name}_share"]) != (0, 1):
                    raise ValueError(f"{name}_share needs a prior on (0, 1), such as Beta.")
                shares.append(
                    pt.concatenate(
                        [np.zeros(count), priors.variable(prior, f"{name}_share", (f"{name}_age",))]
                    )
                )
            a = pm.Deterministic("a", shares[0], dims="age")
            b = pm.Deterministic("b", (1 - a) * shares[1], dims="age")
            variance = priors.variable(self._priors["sigma2"], "sigma2", ("age",), positive=True)
            x, t = np.nonzero(self._cells.used.values)
            gaps: Any = regression(self._y)[x, t - 1]
            self._cells.add_to_graph(
                self._y[x, t - 1] + mu[x] + a[x] * gaps[:, 1] + b[x] * gaps[:, 2],
                pt.sqrt(variance)[x],
            )
        return graph

    def start(self) -> Draws:
        found = self.least_squares()
        a = np.clip(found["a"], 0.02, 0.96)
        start = {"a_share": a[1:], "b_share": np.clip(found["b"] / (1 - a), 0.02, 0.98)[2:]}
        return start | {
            name: priors.inside(self._priors[name], found[name]) for name in ("mu", "sigma2")
        }

    def unserved(self) -> list[str]:
        served = {"mu": "Normal", "sigma2": "InverseGamma"}
        return [
            name for name, prior in self._given.items() if prior.distribution != served.get(name)
        ]

    def _states(self, positions: Floats) -> Floats:
        mu, first, second, variance = np.split(positions, np.cumsum(self._ages - np.arange(3)), 1)
        a = np.pad(special.expit(first), ((0, 0), (1, 0)))
        return np.stack(
            [mu, a, (1 - a) * np.pad(special.expit(second), ((0, 0), (2, 0))), variance], 1
        )

    def _to_state(self, position: Floats) -> tuple[Floats, float]:
        state, free = self._states(position[None])[0], position[self._ages : -self._ages]
        return state, (special.log_expit(free) + special.log_expit(-free)).sum() + np.log1p(
            -state[1, 2:]
        ).sum()

    def _to_positions(self, states: Floats) -> Floats:
        mu, a, b, variance = states.transpose(1, 0, 2)
        shares = np.clip(np.hstack([a[:, 1:], (b / (1 - a))[:, 2:]]), 1e-15, 1 - 1e-15)
        return np.hstack([mu, special.logit(shares), variance])

    def step(self, graph: pm.Model, tune: int, effort: int) -> GibbsStep:
        mu, noise = (
            priors.arguments(self._priors[name], name, (self._ages,)) for name in ("mu", "sigma2")
        )
        constants = np.column_stack([mu["mu"], mu["sigma"] ** -2, noise["alpha"], noise["beta"]])
        target = kernel.Target(self._columns.mT @ self._columns, constants)
        gibbs = Gibbs(kernel.log_density, kernel.transitions, self._to_state, self._to_positions)
        return GibbsStep(
            graph.value_vars, target=target, gibbs=gibbs, sweeps=3 * effort, model=graph
        )

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        mu, a, b, variance = self._states(joined(draws)).transpose(1, 0, 2)
        return _with_shares({"mu": mu, "a": a, "b": b, "sigma2": np.exp(variance)})
