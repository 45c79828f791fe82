"""Starting points along the ridge in the likelihood of Renshaw and Haberman's model.

The fall in mortality can pass almost freely between kappa and gamma, and the ridge that this
makes can hold several maxima.
"""

import numpy as np

from .._numerics import likelihood
from .._numerics.arrow import Groups
from .._numerics.jit import Floats
from .kernels import surface
from .kernels.newton import maximise
from .kernels.posterior import Target, flat_target
from .setup import Setup

# The shares of the fall in mortality that successive starts give to the cohort index.
_COHORT_SHARES = (0.0, -2.0, 0.6, 1.5, 4.0)


def _cohort_trend(setup: Setup) -> Floats:
    """Return a vector of values in which gamma rises by 1 a year around 0, and all else is 0."""
    design = setup.design
    (gamma,) = design.named("gamma")
    has_data = np.isin(gamma.positions, setup.identification.supported)
    cohorts = design.labels["cohort"]
    trend = np.zeros(design.size)
    trend[gamma.span] = has_data * (cohorts - cohorts[has_data].mean())
    return trend


def _whole_slope(setup: Setup, pilot_eta: Floats) -> float:
    """Return the slope at which gamma would carry all the fall in mortality."""
    design = setup.design
    (gamma,) = design.named("gamma")
    eta = pilot_eta.reshape(design.shape) - design.surface.offset
    by_year = np.average(eta, axis=0, weights=setup.pilot.age_weight)
    fall = np.polyfit(design.labels["year"], by_year, 1)[0]
    return fall / (design.loading_of(gamma, setup.start).mean() or 1.0)


def _least_squares(setup: Setup, pilot_eta: Floats) -> Target:
    """Fitting the pilot surface by least squares moves along the ridge without overflow."""
    design = setup.design
    cells = likelihood.Cells(
        family=likelihood.GAUSSIAN,
        response=pilot_eta,
        size=design.cells.size,
        weight=setup.pilot.cell_weights(design),
    )
    return flat_target(cells, design.surface, design.size)


def starts_along_ridge(setup: Setup, hyper: Floats) -> list[Floats]:
    """Give gamma each share of the trend, and hold that while the rest adapts to it."""
    design = setup.design
    trend = _cohort_trend(setup)
    constraints = setup.identification.matrix(design.size)
    held = np.vstack([constraints, trend])
    shares: tuple[float, ...] = _COHORT_SHARES
    on_gamma = design.positions("gamma")
    if np.linalg.matrix_rank(held[:, on_gamma]) == np.linalg.matrix_rank(constraints[:, on_gamma]):
        # The constraints already fix gamma's trend.
        held = constraints
        shares = (0.0,)

    pilot_eta = surface.predictor(design.surface, setup.start)
    slope = _whole_slope(setup, pilot_eta)
    guide = _least_squares(setup, pilot_eta)
    target = flat_target(design.cells, design.surface, design.size)
    supported = setup.identification.supported
    loadings = np.concatenate([loading.positions for loading, _ in design.bilinear()])
    linear = Groups.single(np.setdiff1d(supported, loadings))
    everything = design.groups(supported)

    starts = []
    for share in shares:
        values = setup.start + share * slope * trend
        values = maximise(guide, values, np.zeros(1), linear, held, iterations=3).values
        values = maximise(target, values, hyper, linear, held, iterations=5).values
        rough = maximise(target, values, hyper, everything, held, iterations=15, tolerance=0.1)
        starts.append(rough.values)
    return starts
