"""A fit's likelihood and replicates, with the cohorts' states integrated out as in the graph."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._core.engine import Fitted, Observed
from ..._errors import FitWarning, warn
from ..._numerics.jit import Floats
from . import kalman, kernel
from .problem import AffineProblem
from .projection import Projection

# The draws that judge whether their mean lies among them.
_JUDGING_DRAWS = 1000


def _initial_states(problem: AffineProblem, fitted: Fitted) -> tuple[Floats, Floats]:
    """Return each draw's mean of the initial state, and the variances that all share."""
    x0 = np.array(fitted.draws("x0"), order="C")
    if not fitted.is_posterior:  # The paper's filter.
        return x0, np.full(problem.structure.size, kalman.KNOWN_VARIANCE)
    if problem.structure.square_root:
        means, variances = problem.target.initial
        return np.tile(means, (fitted.count, 1)), variances
    return x0, np.zeros(problem.structure.size)


def _cell_terms(problem: AffineProblem, fitted: Fitted) -> Floats:
    """Return each cell's log density, given the earlier cohorts and its own younger ages."""
    projection = Projection(problem.structure, fitted)
    means, variances = _initial_states(problem, fitted)
    panel = problem.target.panel
    smooth = fitted.is_posterior
    grids = np.zeros((fitted.count, *panel.y.shape))
    totals = np.empty(fitted.count)
    for i, system in enumerate(projection.systems):
        filtered = kalman.run(
            system, panel, means[i], variances, smooth, False, kalman.SCORE, grids[i]
        )
        totals[i] = kalman.log_likelihood(filtered)
    terms = grids.mT[:, problem.observations.used.values]
    # The chance that square-root states are positive belongs to no cell, so all share it.
    return terms + (totals - terms.sum(axis=1))[:, None] / terms.shape[1]


@dataclass(frozen=True)
class IntegratedStates(Observed):
    problem_of: Callable[[xr.Dataset], AffineProblem]

    def log_likelihoods(self, fitted: Fitted) -> Iterator[Floats]:
        problem = self.problem_of(fitted.data)
        for part in fitted.in_parts(fitted.data["weight"].size):
            yield _cell_terms(problem, part)

    def replicates(self, fitted: Fitted, rng: np.random.Generator) -> Iterator[Floats]:
        problem = self.problem_of(fitted.data)
        weight = fitted.data["weight"].values
        for part in fitted.in_parts(weight.size):
            projection = Projection(problem.structure, part)
            means, variances = _initial_states(problem, part)
            states = projection.dynamics.new_path(means, variances, weight.shape[1], rng)
            yield projection.equation(projection.averaged).draw(states, weight, rng)

    def centre(self, fitted: Fitted) -> Fitted:
        """Take the mean of the quantities that have priors; of their logarithms if positive."""
        if fitted.count == 1:
            return fitted
        problem = self.problem_of(fitted.data)
        coordinates = problem.coordinates
        draws = fitted.all_draws()
        values = coordinates.values_of(draws)
        is_positive = np.isin(coordinates.names, list(coordinates.positive))
        mean = values.mean(axis=0)
        mean[is_positive] = np.exp(np.log(values[:, is_positive]).mean(axis=0))

        system, unit = kernel.system_of(problem.target, mean)
        own_units = coordinates.unit(draws)
        x0 = unit * (draws["x0"] / own_units).mean(axis=0)
        X = unit[:, None] * (draws["X"] / own_units[..., None]).mean(axis=0)
        posterior = problem.layout.label(problem.structure.reported(system, x0) | {"X": X}, 1)
        return Fitted(fitted.model, fitted.data, posterior.assign_attrs(fitted.posterior.attrs))

    def central_log_likelihood(self, fitted: Fitted) -> float:
        problem = self.problem_of(fitted.data)
        central = float(_cell_terms(problem, self.centre(fitted)).sum())
        if fitted.count == 1:
            return central
        some = fitted.spread_over(min(fitted.count, _JUDGING_DRAWS))
        typical = sum(part.sum() for part in self.log_likelihoods(some)) / some.count
        if central < typical:
            warn(
                "The draws lie on a curved ridge or in several modes, and their mean fits worse "
                f"than a typical one, by {typical - central:.3g} in log-likelihood. So loglik and "
                "the criteria made from it mislead. Compare fits by method='mle', or by backtest.",
                FitWarning,
            )
        return central
