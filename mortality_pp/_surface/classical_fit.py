"""The "mle" fit of a surface: what it reports, what it warns of, and how it is repeated."""

from collections.abc import Collection, Iterator

import numpy as np

from .._core import priors
from .._core.dispersion import LARGEST_LOG_DISPERSION
from .._core.engine import Fitted
from .._core.problem import Estimate
from .._core.processes import order_of
from .._errors import ConvergenceWarning, FitWarning, listing, warn
from .._numerics.jit import Floats
from .._sampling.drivers import Draws
from .classical import Maximiser, Maximum
from .classical_series import SeriesFit
from .continuation import FittedProcess
from .design import Design
from .indexes import BASE_NAMES
from .labelling import numbered_draws
from .setup import Setup

# A `noise_sd` below this is rounding error.
_NO_NOISE = 1e-7
# A log `dispersion` above this has run to the end of its search.
_POISSON_LIMIT = LARGEST_LOG_DISPERSION - 0.1


def check_prior_names(design: Design, given: Collection[str]) -> None:
    """Refuse the names that a posterior would refuse, although "mle" uses no priors."""
    names = design.names
    for dynamics in design.dynamics:
        order = order_of(dynamics.process)
        bases = dynamics.naming.dims(order) if order else BASE_NAMES
        if design.keys.labels:
            names += map(dynamics.naming.unnumbered, bases)
        names += map(dynamics.naming, bases)
    if dispersion := design.observations.likelihood.dispersion_name:
        names.append(dispersion)
    priors.check_names(given, dict.fromkeys(names))


def _failures(maximiser: Maximiser, best: Maximum, fits: list[SeriesFit]) -> Iterator[str]:
    """Say why the estimate is no maximum."""
    design = maximiser.design
    vanishing = maximiser.vanishing(design.cells, best.optimum.values)
    if vanishing.any():
        ages = listing(design.labels["age"][vanishing.any(axis=1)])
        yield (
            f"The likelihood has no finite maximum: rates at age {ages} run to their limit, for "
            "lack of deaths or of survivors. Leave out or group those ages, or raise clip."
        )
    elif not best.optimum.converged:
        yield "The optimiser has not converged; the likelihood may have no finite maximum."
        if design.has_ridge:
            yield (
                "The trend can pass between kappa and gamma along a ridge, which "
                "zero_cohort_trend=True removes."
            )
    if maximiser.dispersion == "dispersion" and best.hyper[0] > _POISSON_LIMIT:
        yield (
            "The dispersion has no finite maximum and is left on its upper bound, as the deaths "
            "vary no more than Poisson counts. Use likelihood='poisson'."
        )
    if not all(fit.converged for fit in fits):
        yield "An ARIMA fit has not converged. Try a lower order."


def _bounds(maximiser: Maximiser, best: Maximum, fits: list[SeriesFit]) -> Iterator[str]:
    """Say which estimates lie on the edge of what they can be."""
    design = maximiser.design
    if maximiser.dispersion == "noise_sd" and np.exp(best.hyper[0]) < _NO_NOISE:
        yield "noise_sd is on its bound of 0, as the model fits every cell exactly. Use more data."
    for dynamics, fit in zip(design.dynamics, fits, strict=True):
        indexes = listing(map(design.title, design.driven_by(dynamics)))
        naming = dynamics.naming.unnumbered if design.keys.labels else dynamics.naming
        for base, remark in fit.on_bounds().items():
            yield f"For {indexes}, {naming(base)} is on its bound: {remark}"


def reported(maximiser: Maximiser, best: Maximum) -> Estimate:
    parameters, fits = maximiser.parameters(best.optimum.values, best.hyper)
    if failures := list(_failures(maximiser, best, fits)):
        warn(" ".join([*failures, "method='mcmc' needs no maximum."]), ConvergenceWarning)
    if bounds := list(_bounds(maximiser, best, fits)):
        warn(" ".join([*bounds, "method='mcmc' keeps off such bounds."]), FitWarning)
    labelling = maximiser.labelling([fit.order for fit in fits])
    attrs = {"converged": int(not failures), "constraints": maximiser.identification.describe()}
    return Estimate(labelling.layout.label(labelling.draws(parameters), chains=1), attrs=attrs)


class Refitter:
    """Repeats a fit on other responses, from its estimate and with its ARIMA orders."""

    def __init__(self, setup: Setup, fitted: Fitted):
        design = setup.design
        self._maximiser = Maximiser(setup)
        self._orders = [FittedProcess.of(fitted, each.naming).order for each in design.dynamics]
        self._labelling = self._maximiser.labelling(self._orders)
        self._start = design.template.copy()
        for name in design.names:
            self._start[design.positions(name)] = numbered_draws(fitted, name).ravel()
        dispersion = self._maximiser.dispersion
        self._hyper = np.log(fitted.draws(dispersion)) if dispersion else np.zeros(0)

    def __call__(self, response: Floats) -> Draws | None:
        maximiser = self._maximiser
        cells = maximiser.design.cells_with(response)
        best, hyper = maximiser.climb(cells, self._start, self._hyper)
        if not best.converged or maximiser.vanishing(cells, best.values).any():
            return None
        parameters, fits = maximiser.parameters(best.values, hyper, self._orders)
        return self._labelling.point(parameters) if all(fit.converged for fit in fits) else None
