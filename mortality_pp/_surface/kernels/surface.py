"""A predictor that is a sum of age-by-year products plus an age-by-cohort product.

    eta[x, t] = offset[x, t] + sum_k loading[k][x] index[k][t] + cohort_loading[x] gamma[t - x]

One vector, `values`, holds every factor, estimated or fixed. Cells are flat, with years running
fastest, then ages, then populations.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints, inlined, kernel
from ..._numerics.linear import add_at, dot_at

# The two factors of a product.
LOADING, INDEX = range(2)


class Surface(NamedTuple):
    """The grid, whose `offset` has a row for each population and age.

    `products[p, k]` is where the loading and the index of population p's k-th term start
    in the values; populations may share either. `cohort_loading` and `cohort_index` are where
    those of the cohort term start. `cohort` gives each cell's position in the cohort index,
    and is empty without that term, which needs a single population.
    """

    products: Ints
    offset: Floats
    cohort: Ints
    cohort_loading: int
    cohort_index: int


@inlined
def _ages_and_years(surface: Surface) -> tuple[int, int]:
    populations = surface.products.shape[0]
    return surface.offset.shape[0] // populations, surface.offset.shape[1]


@inlined
def _consecutive(born: Ints) -> bool:
    """Return whether no year is missing, so that each age meets one run of cohorts."""
    return born[0, -1] - born[0, 0] == born.shape[1] - 1


@kernel
def predictor(surface: Surface, values: Floats) -> Floats:
    """Return eta for every cell."""
    ages, years = _ages_and_years(surface)
    products, offset, born, cohort_loading, cohort_index = surface
    eta = offset.copy().reshape(offset.size)
    for population in range(products.shape[0]):
        for k in range(products.shape[1]):
            loading = products[population, k, LOADING]
            index = products[population, k, INDEX]
            for x in range(ages):
                row = (population * ages + x) * years
                add_at(eta, row, values[loading + x], values, index, years)
    for x in range(born.shape[0]):
        row = x * years
        factor = values[cohort_loading + x]
        if _consecutive(born):
            add_at(eta, row, factor, values, cohort_index + born[x, 0], years)
        else:
            for t in range(years):
                eta[row + t] += factor * values[cohort_index + born[x, t]]
    return eta


@kernel
def pull_back(surface: Surface, values: Floats, score: Floats) -> Floats:
    """Turn derivatives with respect to the predictor into a gradient of `values`.

    For loading[x] it is sum_t score[x, t] index[t], and for index[t], sum_x score[x, t] loading[x].
    """
    ages, years = _ages_and_years(surface)
    products, _, born, cohort_loading, cohort_index = surface
    gradient = np.zeros(values.size)
    for population in range(products.shape[0]):
        for k in range(products.shape[1]):
            loading = products[population, k, LOADING]
            index = products[population, k, INDEX]
            for x in range(ages):
                row = (population * ages + x) * years
                gradient[loading + x] += dot_at(score, row, values, index, years)
                add_at(gradient, index, values[loading + x], score, row, years)
    for x in range(born.shape[0]):
        row = x * years
        factor = values[cohort_loading + x]
        if _consecutive(born):
            eldest = cohort_index + born[x, 0]
            gradient[cohort_loading + x] = dot_at(score, row, values, eldest, years)
            add_at(gradient, eldest, factor, score, row, years)
        else:
            for t in range(years):
                cohort = cohort_index + born[x, t]
                gradient[cohort_loading + x] += score[row + t] * values[cohort]
                gradient[cohort] += factor * score[row + t]
    return gradient


@kernel
def information(
    surface: Surface, values: Floats, curvature: Floats, score: Floats, free: Ints, population: int
) -> Floats:
    """Return minus one population's Hessian over the entries `free`, in time linear in its cells.

    Each cell adds curvature (d eta)(d eta)' - score (d^2 eta). With a `score` of zeros this is
    the Gauss-Newton matrix, which is never indefinite.
    """
    ages, years = _ages_and_years(surface)
    products = surface.products[population]
    terms = products.shape[0] + (1 if surface.cohort.size else 0)
    row_of = np.full(values.size, -1)  # A fixed value has no row.
    for i in range(free.size):
        row_of[free[i]] = i

    result = np.zeros((free.size, free.size))
    # The rows on which one cell's eta depends, and its derivatives in them.
    rows = np.empty(2 * terms, np.int64)
    slopes = np.empty(2 * terms)
    for x in range(ages):
        for t in range(years):
            cell = (population * ages + x) * years + t
            count = 0
            for k in range(terms):
                if k < products.shape[0]:
                    loading = products[k, LOADING] + x
                    index = products[k, INDEX] + t
                else:
                    loading = surface.cohort_loading + x
                    index = surface.cohort_index + surface.cohort[x, t]
                if row_of[loading] >= 0:
                    rows[count] = row_of[loading]
                    slopes[count] = values[index]
                    count += 1
                if row_of[index] >= 0:
                    rows[count] = row_of[index]
                    slopes[count] = values[loading]
                    count += 1
                    if row_of[loading] >= 0:
                        result[row_of[loading], row_of[index]] -= score[cell]
                        result[row_of[index], row_of[loading]] -= score[cell]
            for i in range(count):
                for j in range(count):
                    result[rows[i], rows[j]] += curvature[cell] * slopes[i] * slopes[j]
    return result


@kernel
def index_information(
    surface: Surface, values: Floats, curvature: Floats, first: int, series: int, length: int
) -> Floats:
    """Return the information (series, series, time) of indexes that lie end to end from `first`.

    For j <= i, entry (i, j, t) is sum_x curvature[x, t] loading[i][x] loading[j][x].
    """
    ages, years = _ages_and_years(surface)
    products, _, born, cohort_loading, cohort_index = surface
    result = np.zeros(series * series * length)
    if born.size and first == cohort_index:
        for x in range(ages):
            for t in range(years):
                result[born[x, t]] += values[cohort_loading + x] ** 2 * curvature[x * years + t]
        return result.reshape(series, series, length)

    for population in range(products.shape[0]):
        terms = products[population]
        for k in range(len(terms)):
            for other in range(len(terms)):
                i = (terms[k, INDEX] - first) // length
                j = (terms[other, INDEX] - first) // length
                if not 0 <= j <= i < series:
                    continue
                for x in range(ages):
                    both = values[terms[k, LOADING] + x] * values[terms[other, LOADING] + x]
                    row = (population * ages + x) * years
                    add_at(result, (i * series + j) * length, both, curvature, row, years)
    return result.reshape(series, series, length)
