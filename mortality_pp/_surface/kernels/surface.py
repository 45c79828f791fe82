"""A predictor that is a sum of age-by-year products plus an age-by-cohort product.

One vector holds every factor, estimated or fixed. Cells are flat, with years running
fastest, then ages, then populations.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints, inlined, kernel
from ..._numerics.linear import add_at, dot_at


class Surface(NamedTuple):
    """The grid, whose `offset` has a row for each population and age.

    `products[p, k]` is where the age factor and the year factor of population p's k-th
    term start; populations may share either. `cohort` gives each cell's position in the
    cohort index, and is empty without that term, which needs a single population.
    """

    products: Ints
    offset: Floats
    cohort: Ints
    cohort_loading: int
    cohort_index: int


@inlined
def _shape(surface: Surface) -> tuple[int, int]:
    return surface.offset.shape[0] // surface.products.shape[0], surface.offset.shape[1]


@inlined
def _consecutive(born: Ints) -> bool:
    return born[0, -1] - born[0, 0] == born.shape[1] - 1


@kernel
def predictor(surface: Surface, values: Floats) -> Floats:
    ages, years = _shape(surface)
    products, _, born, cohort_loading, cohorts = surface
    eta = surface.offset.copy().reshape(surface.offset.size)
    for p in range(products.shape[0]):
        for k in range(products.shape[1]):
            left, right = products[p, k, 0], products[p, k, 1]
            for x in range(ages):
                add_at(eta, (p * ages + x) * years, values[left + x], values, right, years)
    for x in range(born.shape[0]):
        loading = values[cohort_loading + x]
        if _consecutive(born):
            add_at(eta, x * years, loading, values, cohorts + born[x, 0], years)
        else:
            for t in range(years):
                eta[x * years + t] += loading * values[cohorts + born[x, t]]
    return eta


@kernel
def pull_back(surface: Surface, values: Floats, score: Floats) -> Floats:
    """Turn derivatives with respect to the predictor into a gradient of `values`."""
    ages, years = _shape(surface)
    products, _, born, cohort_loading, cohorts = surface
    gradient = np.zeros(values.size)
    for p in range(products.shape[0]):
        for k in range(products.shape[1]):
            left, right = products[p, k, 0], products[p, k, 1]
            for x in range(ages):
                row = (p * ages + x) * years
                gradient[left + x] += dot_at(score, row, values, right, years)
                add_at(gradient, right, values[left + x], score, row, years)
    for x in range(born.shape[0]):
        loading, start = values[cohort_loading + x], cohorts + born[x, 0]
        if _consecutive(born):
            gradient[cohort_loading + x] = dot_at(score, x * years, values, start, years)
            add_at(gradient, start, loading, score, x * years, years)
        else:
            for t in range(years):
                gradient[cohort_loading + x] += score[x * years + t] * values[cohorts + born[x, t]]
                gradient[cohorts + born[x, t]] += loading * score[x * years + t]
    return gradient


@kernel
def information(
    surface: Surface, values: Floats, curvature: Floats, score: Floats, free: Ints, population: int
) -> Floats:
    """Return minus one population's Hessian over the entries `free`, in time linear in its cells.

    With a `score` of zeros this is the Gauss-Newton matrix, which is never indefinite.
    """
    ages, years = _shape(surface)
    products = surface.products[population]
    place = np.full(values.size, -1)
    for i in range(free.size):
        place[free[i]] = i
    result = np.zeros((free.size, free.size))
    terms = products.shape[0] + (1 if surface.cohort.size else 0)
    touched, slopes = np.empty(2 * terms, np.int64), np.empty(2 * terms)
    for x in range(ages):
        for t in range(years):
            cell, count = (population * ages + x) * years + t, 0
            for k in range(terms):
                if k < products.shape[0]:
                    left, right = products[k, 0] + x, products[k, 1] + t
                else:
                    left, right = (
                        surface.cohort_loading + x,
                        surface.cohort_index + surface.cohort[x, t],
                    )
                if place[left] >= 0:
                    touched[count], slopes[count] = place[left], values[right]
                    count += 1
                if place[right] >= 0:
                    touched[count], slopes[count] = place[right], values[left]
                    count += 1
                    if place[left] >= 0:
                        result[place[left], place[right]] -= score[cell]
                        result[place[right], place[left]] -= score[cell]
            for i in range(count):
                for j in range(count):
                    result[touched[i], touched[j]] += curvature[cell] * slopes[i] * slopes[j]
    return result


@kernel
def index_information(
    surface: Surface, values: Floats, curvature: Floats, first: int, series: int, length: int
) -> Floats:
    """Return the information (series, series, time) of indexes that lie end to end from `first`."""
    ages, years = _shape(surface)
    products, born = surface.products, surface.cohort
    result = np.zeros(series * series * length)
    if born.size and first == surface.cohort_index:
        for x in range(ages):
            for t in range(years):
                result[born[x, t]] += (
                    values[surface.cohort_loading + x] ** 2 * curvature[x * years + t]
                )
        return result.reshape(series, series, length)
    for p in range(products.shape[0]):
        for k in range(products.shape[1]):
            for other in range(products.shape[1]):
                i, j = (
                    (products[p, k, 1] - first) // length,
                    (products[p, other, 1] - first) // length,
                )
                for x in range(ages if 0 <= j <= i < series else 0):
                    both = values[products[p, k, 0] + x] * values[products[p, other, 0] + x]
                    add_at(
                        result,
                        (i * series + j) * length,
                        both,
                        curvature,
                        (p * ages + x) * years,
                        years,
                    )
    return result.reshape(series, series, length)
