"""A predictor that is a sum of age-by-year products plus an age-by-cohort product.

One vector holds every factor, estimated or fixed: `terms + 1` age rows (the last
one loads the cohort index), then `terms` year rows, then the cohort index.
Entries after those are ignored here.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, kernel
from .linear import add_scaled, dot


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


@kernel
def predictor(surface: Surface, values: Floats) -> Floats:
    """Return the predictor of every cell, flat, with years running fastest."""
    ages, years = surface.offset.shape
    cohort_loading, year_rows, cohorts = _starts(surface)
    gamma = values[cohorts:]
    eta = surface.offset.copy()
    for x in range(ages):
        row = eta[x]
        for k in range(surface.terms):
            start = year_rows + k * years
            add_scaled(row, values[k * ages + x], values[start : start + years])
        if surface.cohort.size:
            loading, born = values[cohort_loading + x], surface.cohort[x]
            for t in range(years):
                row[t] += loading * gamma[np.uint64(born[t])]
    return eta.reshape(ages * years)


@kernel
def pull_back(surface: Surface, values: Floats, score: Floats) -> Floats:
    """Turn derivatives with respect to the predictor into a gradient of `values`."""
    ages, years = surface.offset.shape
    cohort_loading, year_rows, cohorts = _starts(surface)
    gradient = np.zeros(values.size)
    gamma, gamma_gradient = values[cohorts:], gradient[cohorts:]
    for x in range(ages):
        row = score[x * years : (x + 1) * years]
        for k in range(surface.terms):
            start = year_rows + k * years
            gradient[k * ages + x] = dot(row, values[start : start + years])
            add_scaled(gradient[start : start + years], values[k * ages + x], row)
        if surface.cohort.size:
            loading, born, slope = values[cohort_loading + x], surface.cohort[x], 0.0
            for t in range(years):
                slope += row[t] * gamma[np.uint64(born[t])]
                gamma_gradient[np.uint64(born[t])] += loading * row[t]
            gradient[cohort_loading + x] = slope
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
