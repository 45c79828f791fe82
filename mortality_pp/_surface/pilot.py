"""A rough least-squares estimate, which starts the optimiser and sets the scale of the priors."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._core.crude import crude_surface
from .._numerics.jit import Floats
from .design import Design

# A first loading whose balance is below this is taken for the noise of thin data.
_NOISY_BALANCE = 0.5
# Scaling a loading to sum to 1 is unstable if its balance is below this.
_SUMMABLE_BALANCE = 0.2
# Residuals below this are rounding error, and have no direction.
_NO_RESIDUAL = 1e-9


class Pilot(NamedTuple):
    values: Floats
    level: Floats  # A smoothed predictor by age.
    age_weight: Floats  # The information in each age.
    summed: set[int]  # Where those free loadings start that are scaled to sum to 1.

    def cell_weights(self, design: Design) -> Floats:
        return (self.age_weight[:, None] * design.observations.used.values).ravel()


def balance(loading: Floats) -> float:
    """Return 1 for a loading of one sign, down to 0 for one that sums to 0."""
    return abs(loading.sum()) / np.abs(loading).sum()


def fixed_loadings(design: Design) -> Floats:
    """Return the period terms' fixed age functions, one a column."""
    columns = [design.loading_of(index, design.template) for index in design.named("kappa")]
    return np.array([column for column in columns if column.any()]).reshape(-1, design.shape[0]).T


def _regress(columns: Floats, target: Floats, root_weight: Floats) -> Floats:
    return np.linalg.lstsq(columns * root_weight, target * root_weight, rcond=None)[0]


def _leading_shape(residuals: Floats, root_weight: Floats, number: int) -> Floats:
    """Return the loading of the weighted SVD's first term."""
    index = np.linalg.svd(root_weight * residuals, full_matrices=False)[2][0]
    shape = residuals @ index
    if np.abs(shape).max() >= _NO_RESIDUAL:
        return shape
    # Any shape will do that differs from term to term, and from the usual age functions.
    along = np.linspace(0, 1, shape.size)
    return np.cos(np.pi * number * along) + along**9


def _free_loadings(
    design: Design, residuals: Floats, root_weight: Floats, values: Floats
) -> set[int]:
    """Write each free period loading into `values`, and return where those start that sum to 1."""
    has_data = design.observations.used.values.any(axis=0)
    taken = fixed_loadings(design)
    fixed_span = linalg.orth(taken) if taken.size else taken
    fixed_part_of_one = fixed_span @ fixed_span.sum(axis=0)
    # A loading that is orthogonal to a constant sums to 0.
    can_sum = not np.allclose(fixed_part_of_one, 1)
    loadings = [loading for loading, index in design.bilinear() if index.name == "kappa"]
    summed = set()
    for number, loading in enumerate(loadings):
        unexplained = residuals - taken @ _regress(taken, residuals, root_weight)
        shape = _leading_shape(unexplained[:, has_data], root_weight, number)
        shape = shape - fixed_span @ (fixed_span.T @ shape)
        is_noise = number == 0 and can_sum and balance(shape) < _NOISY_BALANCE
        if is_noise:
            shape = 1 - fixed_part_of_one
        if is_noise or (can_sum and balance(shape) > _SUMMABLE_BALANCE):
            summed.add(loading.first)
            shape = shape / shape.sum()
        else:
            shape = shape / np.abs(shape).sum() * np.sign(shape[np.argmax(np.abs(shape))])
        values[loading.span] = shape
        taken = np.column_stack([taken, shape])
    return summed


def pilot_estimate(design: Design) -> Pilot:
    """Fit the terms to the crude rates one after another. The cohort index stays at 0."""
    level, residuals, age_weight = crude_surface(design.observations, design.surface.offset)
    root_weight = np.sqrt(age_weight)[:, None]
    has_data = design.observations.used.values.any(axis=0)
    years = design.labels["year"]
    values = design.template.copy()

    # First the loadings of known indexes: alpha, and any trend by age.
    for block in design.blocks:
        known = design.template[block.partner : block.partner + years.size]
        if block.dim == "age" and block.name != "beta_cohort" and known.any():
            regressor = known[has_data]
            values[block.span] = residuals[:, has_data] @ regressor / (regressor @ regressor)
            residuals = residuals - np.outer(values[block.span], known)

    summed = _free_loadings(design, residuals, root_weight, values)
    if indexes := design.named("kappa"):
        loadings = np.column_stack([design.loading_of(index, values) for index in indexes])
        for index, series in zip(indexes, _regress(loadings, residuals, root_weight), strict=True):
            values[index.span] = np.interp(years, years[has_data], series[has_data])
    for loading in design.named("beta_cohort"):
        values[loading.span] = 1 / loading.size
        summed.add(loading.first)
    return Pilot(values=values, level=level, age_weight=age_weight, summed=summed)
