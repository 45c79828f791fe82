"""The graph's observed variable: a state-space model with the cohorts' states integrated out."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..._core.likelihoods import Observations
from ..._numerics.jit import Floats
from .kalman import LOGISTIC_SLOPE
from .states import Dynamics, Equation

_TINY_RATE = 1e-8  # Below this, (1 - exp(-rate)) / rate is taken from its series.
_SIGNATURE = "(age),(age,m),(age),(m),(m),(m,m),(m),(cell)->(cell)"


class Parameters(NamedTuple):
    """Those of `states.Equation` and `states.Dynamics`, and the mean of the initial state."""

    a: TensorVariable
    b: TensorVariable
    noise: TensorVariable
    kappa: TensorVariable
    theta: TensorVariable
    Sigma: TensorVariable
    start: TensorVariable


class _Seen(NamedTuple):
    """The observations less `a`, and the precision of their noise, as (cohort, age) or by age."""

    values: TensorVariable
    precision: TensorVariable


def _decayed(rate: TensorVariable) -> TensorVariable:
    is_tiny = pt.abs(rate) < _TINY_RATE
    safe = pt.switch(is_tiny, 1.0, rate)
    return pt.switch(is_tiny, 1 - rate / 2, -pt.expm1(-safe) / safe)


def _step_covariance(given: Parameters, square_root: bool) -> TensorVariable:
    """Return that of a Gaussian step, or that of a square-root one for each unit of its size."""
    rates = given.kappa if square_root else given.kappa[:, None] + given.kappa
    return pt.dot(given.Sigma, given.Sigma.T) * _decayed(rates)


def _solve_lower(root: TensorVariable, values: TensorVariable | Floats) -> TensorVariable:
    return pt.linalg.solve_triangular(root, values, lower=True)


# The log densities from here on leave out the constant of the noise.


def _gaussian_at_once(
    given: Parameters, seen: _Seen, variances: Floats, cohorts: int
) -> TensorVariable:
    """Integrate Gaussian states in one step, which is far quicker than a filter's loop.

    The states, less their prior means, form one vector, whose posterior precision is that of
    their shocks plus that of the observations.
    """
    m = variances.size
    times = np.eye(cohorts + 1)
    b = given.b

    def blocks(pattern: Floats, block: TensorVariable) -> TensorVariable:
        spread = pattern[:, None, :, None] * block[:, :, None, :]
        return spread.reshape((cohorts * m, (cohorts + 1) * m))

    step_root = pt.linalg.cholesky(_step_covariance(given, square_root=False))
    whiten = _solve_lower(step_root, np.eye(m))[None]
    steps = blocks(times[1:], whiten) - blocks(times[:-1], whiten * pt.exp(-given.kappa))
    to_shocks = pt.concatenate([np.kron(times[:1], np.diag(variances**-0.5)), steps])

    prior_means = given.start * pt.exp(-np.arange(1.0, cohorts + 1)[:, None] * given.kappa)
    errors = seen.values - pt.dot(prior_means, b.T)
    products = (b[:, :, None] * b[:, None]).reshape((-1, m * m))
    by_cohort = pt.dot(seen.precision, products).reshape((cohorts, m, m))
    information = pt.concatenate([np.zeros((m, (cohorts + 1) * m)), blocks(times[1:], by_cohort)])

    root = pt.linalg.cholesky(pt.dot(to_shocks.T, to_shocks) + information)
    pull = pt.concatenate([np.zeros(m), pt.dot(seen.precision * errors, b).ravel()])
    states = pt.linalg.solve_triangular(root.T, _solve_lower(root, pull), lower=False)
    # The squares are least at these states, so their rounding error hardly reaches the result.
    rest = errors - pt.dot(states[m:].reshape((cohorts, m)), b.T)
    squares = (seen.precision * rest**2).sum() + (pt.dot(to_shocks, states) ** 2).sum()
    prior_volume = cohorts * pt.log(pt.diag(step_root)).sum() + np.log(variances).sum() / 2
    return -0.5 * squares - pt.log(pt.diag(root)).sum() - prior_volume


def _size(
    mean: TensorVariable, P: TensorVariable, decay: TensorVariable, theta: TensorVariable
) -> TensorVariable:
    """Return what multiplies a square-root step's variance. The state has a smooth floor."""
    level = (mean + pt.sqrt(mean**2 + pt.diag(P))) / 2
    return theta * (1 - decay) / 2 + decay * level


def _update(
    root: TensorVariable, b: TensorVariable, cohort: _Seen, m: int
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Learn from a cohort's errors about a state of mean 0 and covariance root root'.

    Return the state's new mean and covariance, and the log density of the errors.
    """
    errors, precision = cohort
    loading = pt.dot(b, root)
    inner = pt.linalg.cholesky(np.eye(m) + pt.dot(loading.T * precision, loading))
    half = _solve_lower(inner, root.T)
    P = pt.dot(half.T, half)
    mean = pt.dot(P, pt.dot(precision * errors, b))
    squares = (precision * (errors - pt.dot(b, mean)) ** 2).sum()
    squares += (_solve_lower(root, mean) ** 2).sum()
    return mean, P, -0.5 * squares - pt.log(pt.diag(inner)).sum()


def _by_age(root: TensorVariable, b: TensorVariable, cohort: _Seen, ages: int) -> TensorVariable:
    """Split the log density of `_update` into that of each age given the younger ones."""
    errors, precision = cohort
    is_used = precision > 0  # The root of 0 has no gradient.
    scale = is_used * pt.sqrt(pt.switch(is_used, precision, 1.0))
    loading = scale[:, None] * pt.dot(b, root)
    joint_root = pt.linalg.cholesky(np.eye(ages) + pt.dot(loading, loading.T))
    return -0.5 * _solve_lower(joint_root, scale * errors) ** 2 - pt.log(pt.diag(joint_root))


class StateSpace(NamedTuple):
    """The distribution of the `cells`. `variances` are those of the initial state.

    With `by_cell`, its log density has a term for each cell, given the earlier cohorts and the
    younger ages. Samplers need only the sum of those, which is much cheaper.
    """

    cells: Observations
    variances: Floats
    square_root: bool
    by_cell: bool

    def observe(self, given: Parameters) -> None:
        """Add the observed variable to the current graph."""
        pm.modelcontext(None).add_coord("cell", length=self.cells.weight.size)
        pm.CustomDist(
            self.cells.likelihood.response_name,
            *given,
            self.cells.weight,  # It tells PyMC the number of cells.
            logp=self._logp,
            random=self._random,
            signature=_SIGNATURE,
            observed=self.cells.response,
            dims="cell",
        )

    def _random(
        self, *parameters: Floats, rng: np.random.Generator, size: tuple[int, ...] | None
    ) -> Floats:
        a, b, noise, kappa, theta, Sigma, start, _ = parameters
        weight = self.cells.on_grid(self.cells.weight)
        if size:
            start = np.broadcast_to(start, (*size, self.variances.size))
        dynamics = Dynamics(kappa, theta, Sigma, self.square_root)
        states = dynamics.new_path(start, self.variances, weight.shape[1], rng)
        return Equation(a, b, noise).draw(states, weight, rng)

    def _logp(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        given = Parameters(*parameters[:-1])
        used = self.cells.used.values
        ages, cohorts = np.nonzero(used)
        # Each place on the grid takes its cell's value. An unused one has no precision.
        numbers = self.cells.on_grid(np.arange(ages.size)).astype(int).T
        values = value[numbers.ravel()].reshape(numbers.shape) - given.a
        seen = _Seen(values, self.cells.on_grid(self.cells.weight).T / given.noise)
        constants = 0.5 * np.log(self.cells.weight / (2 * math.pi))
        log_sd = 0.5 * pt.log(given.noise)

        if self.by_cell:
            terms, log_chance = self._filter(given, seen)
            return terms[cohorts, ages] + constants - log_sd[ages] + log_chance / ages.size
        constant = constants.sum() - pt.dot(used.sum(axis=1).astype(float), log_sd)
        if self.square_root:
            terms, log_chance = self._filter(given, seen)
            return constant + terms.sum() + log_chance
        return constant + _gaussian_at_once(given, seen, self.variances, used.shape[1])

    def _filter(self, given: Parameters, seen: _Seen) -> tuple[TensorVariable, TensorVariable]:
        """Return each cohort's log density, and the log chance that no state is below its floor."""
        first_mean = pt.specify_shape(given.start, self.variances.shape)
        step = _step_covariance(given, self.square_root)
        outputs = pytensor.scan(
            self._filter_cohort,
            sequences=list(seen),
            outputs_info=[first_mean, pt.as_tensor(np.diag(self.variances)), None, None],
            non_sequences=[given.b, pt.exp(-given.kappa), step, given.theta],
            return_updates=False,
        )
        _, _, terms, margins = outputs
        if not self.square_root:
            return terms, pt.zeros(())
        return terms, -pt.softplus(-LOGISTIC_SLOPE * margins).sum()

    def _filter_cohort(
        self,
        values: TensorVariable,
        precision: TensorVariable,
        mean: TensorVariable,
        P: TensorVariable,
        b: TensorVariable,
        decay: TensorVariable,
        step: TensorVariable,
        theta: TensorVariable,
    ) -> list[TensorVariable]:
        """Predict and update. Return the mean, P, the log density, and the mean in its own sds."""
        m = self.variances.size
        shock = step * _size(mean, P, decay, theta) if self.square_root else step
        mean = theta + decay * (mean - theta)
        root = pt.linalg.cholesky(decay[:, None] * P * decay + shock)

        cohort = _Seen(values - pt.dot(b, mean), precision)
        change, P, log_density = _update(root, b, cohort, m)
        mean += change
        if self.by_cell:
            log_density = _by_age(root, b, cohort, self.cells.used.shape[0])
        margin = mean / pt.sqrt(pt.diag(P))
        return [pt.specify_shape(mean, (m,)), pt.specify_shape(P, (m, m)), log_density, margin]
