"""The default priors of a surface and its processes.

Each is stated as an effect on log rates. For an index it is then divided by the size of the
index's loading, so that it does not depend on how the loading is scaled.
"""

import numpy as np

from .._core.priors import Prior
from .._core.problem import Layout
from .._core.processes import Order
from .._numerics.jit import Floats
from .design import Block
from .setup import Setup

# Around the smoothed crude level of each age.
ALPHA_SD = 2.0
# Of each age's own yearly trend.
TREND_SD = 0.05
# Of each value of an index. It only makes the level of a walk proper.
INDEX_SD = 30.0
# Of a process's constant. A period index may carry the whole level of mortality, as in CBD.
PERIOD_CONSTANT_SD = {"drift": 0.05, "mean": 10.0}
COHORT_CONSTANT_SD = {"drift": 0.01, "mean": 0.1}
# The sd of a process's shocks is lognormal.
SIGMA_MEDIAN = 0.02
SIGMA_LOG_SD = 1.0
# The Fisher z of each partial correlation is normal around 0.
FISHER_Z_SD = {"correlation": 0.7, "ar": 1.0, "ma": 0.7}


def loading_size(setup: Setup, index: Block) -> float:
    """Return the root mean square of an index's loading, in the pilot estimate.

    A leading loading that sums to 1 has its mean instead, which does not depend on the data.
    """
    loading = setup.design.loading_of(index, setup.start)
    root_mean_square = float(np.sqrt(np.mean(loading**2)))
    first_free_term = next((free.term for free, _ in setup.design.bilinear()), None)
    if index.partner in setup.pilot.summed and index.term in (None, first_free_term):
        return abs(loading.mean()) or root_mean_square
    return root_mean_square


def of_vectors(setup: Setup, layout: Layout) -> dict[str, Prior]:
    """Return independent normal priors for the age effects and the indexes."""
    design = setup.design
    index_of = dict(design.bilinear())
    means = np.zeros(design.size)
    sds = np.zeros(design.size)
    for block in design.blocks:
        if block.name == "alpha":
            means[block.span] = np.atleast_2d(setup.pilot.level)[block.member]
            sds[block.span] = ALPHA_SD
        elif block in index_of:
            means[block.span] = setup.start[block.span].mean()
            sds[block.span] = loading_size(setup, index_of[block])
        elif block.dim == "age":
            sds[block.span] = TREND_SD
        else:
            sds[block.span] = INDEX_SD / loading_size(setup, block)
    places = {name: design.positions(name).reshape(layout.shape(name)) for name in design.names}
    return {name: Prior("Normal", mu=means[at], sigma=sds[at]) for name, at in places.items()}


def of_process(order: Order, sizes: Floats, *, is_cohort: bool) -> dict[str, Prior]:
    """Return the priors of the constant and of `sigma`, given the sizes of the loadings."""
    unit = 1 / sizes
    chosen = {}
    if order.constant:
        sd = (COHORT_CONSTANT_SD if is_cohort else PERIOD_CONSTANT_SD)[order.constant_name]
        chosen[order.constant_name] = Prior("Normal", mu=0, sigma=sd * unit)
    chosen["sigma"] = Prior("LogNormal", mu=np.log(SIGMA_MEDIAN * unit), sigma=SIGMA_LOG_SD)
    return chosen
