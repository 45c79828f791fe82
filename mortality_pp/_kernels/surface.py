"""A predictor that is a sum of age-by-year products plus an age-by-cohort product.

One vector holds every factor, estimated or fixed: `terms + 1` age rows (the last
one loads the cohort index), then `terms` year rows, then the cohort index.
Entries after those are ignored here.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, inlined, kernel
from .linear import add_at, dot_at


class Surface(NamedTuple):
    """The grid. `cohort` gives each cell's cohort position, and is empty without that term."""

    terms: int
    offset: Floats
    cohort: Ints


@kernel
def _starts(surface: Surface) -> tuple[int, int, int]:
    ages, years = surface.offset.shape
    year_rows = (surface.terms + 1) * ages
    return surface.terms * ages, year_rows, year_rows + surface.terms * years


@inlined
def _consecutive(born: Ints) -> bool:
    return born[0, -1] - born[0, 0] == born.shape[1] - 1


@kernel
def predictor(surface: Surface, values: Floats) -> Floats:
    """Return the predictor of every cell, flat, with years running fastest."""
    ages, years = surface.offset.shape
    cohort_loading, year_rows, cohorts = _starts(surface)
    eta, born = surface.offset.copy().reshape(ages * years), surface.cohort
    for k in range(surface.terms):
        for x in range(ages):
            add_at(eta, x * years, values[k * ages + x], values, year_rows + k * years, years)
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
    ages, years = surface.offset.shape
    cohort_loading, year_rows, cohorts = _starts(surface)
    gradient, born = np.zeros(values.size), surface.cohort
    for k in range(surface.terms):
        start = year_rows + k * years
        for x in range(ages):
            gradient[k * ages + x] = dot_at(score, x * years, values, start, years)
            add_at(gradient, start, values[k * ages + x], score, x * years, years)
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
    surface: Surface, values: Floats, curvature: Floats, score: Floats, free: Ints
) -> Floats:
    """Return minus the Hessian over the entries `free`, in time linear in the cells.

    With a `score` of zeros this is the Gauss-Newton matrix, which is never indefinite.
    """
    ages, years = surface.offset.shape
    cohort_loading, year_rows, cohorts = _starts(surface)
    place = np.full(values.size, -1)
    for i in range(free.size):
        place[free[i]] = i
    result = np.zeros((free.size, free.size))
    products = surface.terms + (1 if surface.cohort.size else 0)
    touched, slopes = np.empty(2 * products, np.int64), np.empty(2 * products)
    for x in range(ages):
        for t in range(years):
            cell, count = x * years + t, 0
            for k in range(products):
                if k < surface.terms:
                    left, right = k * ages + x, year_rows + k * years + t
                else:
                    left, right = cohort_loading + x, cohorts + surface.cohort[x, t]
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
