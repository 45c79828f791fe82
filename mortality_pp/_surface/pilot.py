"""A rough least-squares estimate, which starts the optimiser and sets the scale of the priors."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._core.crude import crude_surface
from .._numerics.jit import Floats
from .design import Design


class Pilot(NamedTuple):
    """`level` is a smoothed predictor by age, and `age_weight` the information in each age.

    `summed` holds the first positions of the free loadings that can be scaled to sum to 1.
    """

    values: Floats
    level: Floats
    age_weight: Floats
    summed: set[int]

    def cell_weights(self, design: Design) -> Floats:
        return (self.age_weight[:, None] * design.observations.used.values).ravel()


def _regress(columns: Floats, target: Floats, root_weight: Floats) -> Floats:
    return np.linalg.lstsq(columns * root_weight, target * root_weight, rcond=None)[0]


def fixed_loadings(design: Design) -> Floats:
    """Return the period terms' fixed age functions, one a column."""
    columns = [design.loading_of(index, design.template) for index in design.named("kappa")]
    return np.array([column for column in columns if column.any()]).reshape(-1, design.shape[0]).T


def estimate(design: Design) -> Pilot:
    level, rest, age_weight = crude_surface(design.observations, design.surface.offset)
    values, root, (ages, years) = design.template.copy(), np.sqrt(age_weight)[:, None], design.shape
    seen = design.observations.used.values.any(axis=0)
    pairs = [pair for pair in design.bilinear() if pair[1].name == "kappa"]
    for block in design.blocks:
        known = design.template[block.partner : block.partner + years]
        if block.dim == "age" and block.name != "beta_cohort" and known.any():
            values[block.span] = rest[:, seen] @ known[seen] / (known[seen] @ known[seen])
            rest = rest - np.outer(values[block.span], known)

    fixed, summed = fixed_loadings(design), set()
    basis = linalg.orth(fixed) if fixed.size else fixed
    level_is_fixed = np.allclose(basis @ basis.sum(axis=0), 1)
    taken = fixed
    for number, (loading, _) in enumerate(pairs):
        left = (rest - taken @ _regress(taken, rest, root))[:, seen]
        shape = left @ np.linalg.svd(root * left, full_matrices=False)[2][0]
        if np.abs(shape).max() < 1e-9:
            shape = np.cos(np.pi * number * np.linspace(0, 1, ages)) + np.linspace(0, 1, ages) ** 9
        shape = shape - basis @ (basis.T @ shape)
        balance = abs(shape.sum()) / np.abs(shape).sum()
        if number == 0 and not level_is_fixed and balance < 0.5:
            # The leading direction of thin data is mostly noise.
            shape, balance = 1 - basis @ basis.sum(axis=0), 1.0
        if not level_is_fixed and balance > 0.2:
            summed.add(loading.first)
            shape = shape / shape.sum()
        else:
            shape = shape / np.abs(shape).sum() * np.sign(shape[np.argmax(np.abs(shape))])
        values[loading.span] = shape
        taken = np.column_stack([taken, shape])

    if indexes := design.named("kappa"):
        loadings = np.column_stack([design.loading_of(index, values) for index in indexes])
        times = design.labels["year"]
        for index, series in zip(indexes, _regress(loadings, rest, root), strict=True):
            values[index.span] = np.interp(times, times[seen], series[seen])
    for loading in design.named("beta_cohort"):
        values[loading.span] = 1 / ages
        summed.add(loading.first)
    return Pilot(values, level, age_weight, summed)
