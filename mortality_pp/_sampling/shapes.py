"""Fitting a bend and a mixture to draws from a small posterior."""

import itertools
import warnings

import numpy as np
from scipy import linalg

from .._numerics.bend import DEGREE, LOG_SCALE, ONE, REACH, SHIFT, Bend
from .._numerics.jit import Floats, Ints
from .._numerics.mixture import Mixture

_TINY = 1e-150

# Rare components are tried more often than they deserve, so that they are left sooner too. For the
# same reason each has a wider copy.
_FLATTENING = 0.75
_COPY_WEIGHT = 0.1
_COPY_WIDTH = 2

# A monomial joins a polynomial if the square of its t statistic is above this. It is high because
# there are many candidates, and the draws repeat.
_CLEAR_GAIN = 40
_MOST_MONOMIALS = 30
_COLLINEAR = 1e-8
# Added to the residuals' sizes, as a share of their mean, so that no logarithm is wild.
_LEAST_SIZE = 0.2


def _whitened(points: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean, a Cholesky factor of the covariance, and the points in their terms."""
    centre = points.mean(axis=0)
    scale = points.std(axis=0) + 1e-12 * np.abs(centre) + _TINY
    standard = (points - centre) / scale
    # The nudge makes the factor always exist.
    correlation = standard.T @ standard / len(points) + 1e-13 * np.eye(centre.size)
    root = scale[:, None] * np.linalg.cholesky(correlation)
    return centre, root, linalg.solve_triangular(root, (points - centre).T, lower=True).T


def fitted_mixture(points: Floats, components: int) -> Mixture:
    """Fit a mixture by a few steps of EM."""
    centre, root, white = _whitened(points)
    if components == 1:
        return Mixture.of(np.ones(1), centre[None], root[None])
    from sklearn.mixture import GaussianMixture

    fit = GaussianMixture(
        components, init_params="k-means++", reg_covar=1e-9, tol=5e-3, max_iter=25, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A rough fit only costs speed.
        fit.fit(white)

    # Few points understate a covariance, and too few say nothing of it.
    counts = fit.weights_ * len(points)
    kept = counts > 2 * centre.size
    covariances = fit.covariances_[kept] * (1 + centre.size / counts[kept])[:, None, None]
    weights = fit.weights_[kept] ** _FLATTENING
    means = centre + fit.means_[kept] @ root.T
    roots = root @ np.linalg.cholesky(covariances)
    return Mixture.of(
        weights=np.concatenate([weights, _COPY_WEIGHT * weights]),
        means=np.concatenate([means, means]),
        roots=np.concatenate([roots, _COPY_WIDTH * roots]),
    )


def _monomials(size: int) -> Ints:
    """List the factors of 1, and of each entry, each product of two, and each cube."""
    pairs = itertools.combinations_with_replacement([ONE, *range(size)], 2)
    cubes = [(i,) * DEGREE for i in range(size)]
    return np.array([*((*pair, ONE) for pair in pairs), *cubes])


def _selected(columns: Floats, gram: Floats, allowed: Floats, response: Floats) -> list[int]:
    """Choose regressors one at a time, after the constant, while the best one clearly gains."""
    chosen = [0]
    products = columns.T @ response
    while len(chosen) < _MOST_MONOMIALS:
        among_chosen = gram[np.ix_(chosen, chosen)]
        explained = products[chosen] @ np.linalg.solve(among_chosen, products[chosen])
        variance = max(response @ response - explained, _TINY) / len(response)

        # Only the part of a candidate that the chosen ones do not explain can gain anything.
        on_chosen = np.linalg.solve(among_chosen, gram[chosen])
        new_squares = gram.diagonal() - (gram[chosen] * on_chosen).sum(axis=0)
        new_products = products - products[chosen] @ on_chosen
        is_new = allowed & (new_squares > _COLLINEAR * gram.diagonal())
        gains = new_products**2 / np.where(is_new, new_squares, np.inf)
        if not gains.max() > _CLEAR_GAIN * variance:
            break
        chosen.append(int(gains.argmax()))
    return chosen


def _polynomials(columns: Floats, gram: Floats, allowed: Floats, entry: Floats) -> Floats:
    """Return each monomial's coefficients in the shift and the log scale of one whitened entry."""

    def regress(chosen: list[int], response: Floats, weight: Floats) -> tuple[Floats, Floats]:
        design = columns[:, chosen]
        solution = np.linalg.lstsq(design * weight[:, None], response * weight, rcond=None)[0]
        return solution, design @ solution

    evenly = np.ones(entry.size)
    in_shift = _selected(columns, gram, allowed, entry)
    sizes = np.abs(entry - regress(in_shift, entry, evenly)[1])
    log_sizes = np.log(sizes + _LEAST_SIZE * sizes.mean() + _TINY)
    in_scale = _selected(columns, gram, allowed, log_sizes)

    coefficients = np.zeros((len(gram), 2))
    coefficients[in_scale, LOG_SCALE], log_scale = regress(in_scale, log_sizes, evenly)
    coefficients[in_shift, SHIFT], _ = regress(in_shift, entry, np.exp(log_scale.min() - log_scale))
    return coefficients


def fitted_bend(points: Floats) -> Bend:
    """Regress each whitened entry, and the size of its residuals, on the entries before it."""
    centre, root, white = _whitened(points)
    factors = _monomials(centre.size)
    held = np.vstack([np.clip(white.T, -REACH, REACH), np.ones(len(white))])
    columns = held[factors].prod(axis=1).T
    gram = columns.T @ columns
    by_entry = np.array(
        [
            _polynomials(columns, gram, factors.max(axis=1) < i, entry)
            for i, entry in enumerate(white.T)
        ]
    )
    entries, rows = np.nonzero(by_entry.any(axis=2))
    edges = np.searchsorted(entries, np.arange(centre.size + 1))
    return Bend(centre, np.ascontiguousarray(root), edges, factors[rows], by_entry[entries, rows])
