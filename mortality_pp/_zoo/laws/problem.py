"""A law bound to its data, and the search for the modes of its posterior.

A point holds the law's parameters and then any dispersion, each on its prior's unbounded scale.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..._core.likelihoods import Likelihood, Observations
from ..._core.priors import Prior
from ..._core.problem import Layout
from ..._core.scalar_problem import NEGLIGIBLE_DEPTH, Mode, ScalarProblem, prior_draws, prior_row
from ..._errors import DataError, listing
from ..._numerics import likelihood, scalar_priors
from ..._numerics.jit import Floats, Ints
from ..._numerics.scalar_priors import LOWER
from ..._sampling.drivers import Draws
from ..._sampling.scouting import Density
from . import kernel
from .curve import curve_of
from .fitting import climb, slopes

FLAT_ROW = np.array([scalar_priors.FLAT, 0, 0, 0, -np.inf, np.inf])
# Beyond these a rate has underflowed or overflowed.
LEAST_RATE = 1e-200
MOST_RATE = 1e200

_STARTS_PER_PARAMETER = 3
# Many draws from the priors give no positive rate, so more are made than are needed.
_DRAWS_PER_START = 4
_FINALISTS = 8
_ITERATIONS_FROM_ROUGH_FITS = 200
_ITERATIONS_FROM_PRIORS = 100
_FINAL_ITERATIONS = 2000

# The rough fit is least squares on log rates. A count gets a fraction of a death, so that zero has
# a logarithm. Its variance is 1 / deaths, plus a misfit that no law escapes.
_DEATHS_ADDED_TO_RATE = 0.3
_DEATHS_ADDED_TO_PRECISION = 0.1
_MISFIT_VARIANCE = 0.03
_MEAN_ROUGH_PRECISION = 10  # Low enough for the priors still to count.
_SPARE_ROUGH_ITERATIONS = 3
_FIRST_LOG_VARIANCE = -3.0
_FIRST_LOG_DISPERSION = 4.0


def no_bounds(size: int) -> Floats:
    return np.array([[-np.inf], [np.inf]]) * np.ones(size)


def one_of_each_height(heights: Floats, decimals: int) -> Ints:
    """Return positions, lowest first. Climbs that end equally high have found the same top."""
    return np.unique(heights.round(decimals), return_index=True)[1]


class LawProblem(ScalarProblem):
    """`priors` are those of the formula's parameters, and then that of any dispersion."""

    advice = "tighter priors, a law with fewer parameters, or ages that suit this one"

    def __init__(
        self, formula: str, priors: Mapping[str, Prior], noise: Likelihood, data: xr.Dataset
    ):
        self.priors = priors
        self.layout = Layout(dict.fromkeys(priors, ()), {})
        self.law_names = [name for name in priors if name != noise.dispersion_name]
        self._observations = cells = Observations.of(data, noise)
        self._ages = data["age"].values[cells.used.values]
        widths = data["age_width"].values[cells.used.values]

        rows = np.concatenate([prior_row(prior, name) for name, prior in priors.items()])
        if noise.dispersion_name and tuple(rows[-1, LOWER:]) != (0, np.inf):
            raise ValueError(
                f"{noise.dispersion_name} needs a prior on all positive numbers, such as LogNormal."
            )
        self.target = kernel.Target(
            curve=curve_of(formula, self.law_names, self._ages, widths),
            cells=likelihood.Cells(noise.code, cells.response, cells.size, cells.weight),
            odds=noise.on_odds,
            priors=rows,
        )
        self.density = Density(self.target, kernel.log_density, kernel.moves)

    def values_at(self, points: Floats) -> Draws:
        """Turn points, one a row, into parameters by name."""
        values = scalar_priors.to_bounded(self.target.priors, points)
        return dict(zip(self.priors, values.T, strict=True))

    def _named(self, points: Floats, rng: np.random.Generator) -> Draws:
        return self.values_at(points)

    def start(self) -> Draws:
        at_mode = self.values_at(self.modes[0].point[None])
        return {name: values[0] for name, values in at_mode.items()}

    def _from_priors(self, count: int, seed: int) -> Floats:
        """Draw the law's parameters. The seed is fixed, so that every fit searches alike."""
        rows = self.target.priors[: len(self.law_names)]
        return prior_draws(rows, count, np.random.default_rng(seed))

    def _with_dispersion(self, points: Floats) -> Floats:
        """Add a typical value of any dispersion to points of the law's parameters."""
        is_lognormal = self.target.cells.family == likelihood.GAUSSIAN
        typical = _FIRST_LOG_VARIANCE if is_lognormal else _FIRST_LOG_DISPERSION
        result = np.full((len(points), len(self.priors)), typical)
        result[:, : len(self.law_names)] = points
        return result

    def _rough_target(self) -> kernel.Target:
        """Least squares climbs from afar in a few steps, where a count likelihood crawls."""
        cells = self._observations
        if cells.likelihood.response_name == "deaths":
            crude = (cells.response + _DEATHS_ADDED_TO_RATE) / cells.size
            precision = 1 / (_MISFIT_VARIANCE + 1 / (cells.response + _DEATHS_ADDED_TO_PRECISION))
        else:
            crude = cells.likelihood.crude_rate(cells.response, cells.size)
            precision = np.ones(crude.size)
        weight = precision * _MEAN_ROUGH_PRECISION / precision.mean()
        return kernel.Target(
            curve=self.target.curve,
            cells=likelihood.Cells(likelihood.GAUSSIAN, np.log(crude), cells.size, weight),
            odds=False,
            priors=np.vstack([self.target.priors[: len(self.law_names)], FLAT_ROW]),
        )

    def _no_positive_rate(self, points: Floats) -> DataError:
        values = scalar_priors.to_bounded(self.target.priors, points)
        rates = kernel.rates(self.target.curve, values)
        sound = ((rates > LEAST_RATE) & (rates < MOST_RATE)).mean(axis=0)
        return DataError(
            f"The law gives no positive rate at age {listing(self._ages[sound == sound.min()])}. "
            "Leave those ages out, or give priors that suit the formula."
        )

    def rough_fits(self, count: int) -> Floats:
        """Return points drawn from the priors, and moved to fit the crude log rates roughly."""
        size = len(self.law_names)
        target = self._rough_target()
        drawn = self._from_priors(_DRAWS_PER_START * count, seed=0)
        # The last column is the log variance of the least squares, which the box holds at 0.
        starts = np.pad(drawn, ((0, 0), (0, 1)))
        box = np.pad(no_bounds(size), ((0, 0), (0, 1)))
        _, heights, _ = climb(target, starts, box, 1.0, 0)
        if not np.isfinite(heights).any():
            raise self._no_positive_rate(drawn)
        starts = starts[np.isfinite(heights)][:count]
        points, _, _ = climb(target, starts, box, 1.0, size + _SPARE_ROUGH_ITERATIONS)
        return self._with_dispersion(points[:, :size])

    def _climbed(self, starts: Floats, iterations: int) -> tuple[Floats, Floats]:
        return climb(self.target, starts, no_bounds(len(self.priors)), 1.0, iterations)[:2]

    def _find_modes(self) -> list[Mode]:
        rough = self.rough_fits(_STARTS_PER_PARAMETER * len(self.law_names))
        points, heights = self._climbed(rough, _ITERATIONS_FROM_ROUGH_FITS)
        # The rough fit draws most starts to one mode, which need not be the highest.
        raw = self._with_dispersion(self._from_priors(len(rough), seed=1))
        more_points, more_heights = self._climbed(raw, _ITERATIONS_FROM_PRIORS)

        finalists = one_of_each_height(np.append(heights, more_heights), 1)[-_FINALISTS:]
        points = np.vstack([points, more_points])[finalists]
        points, heights = self._climbed(points, _FINAL_ITERATIONS)
        return [
            Mode.of(points[i], heights[i], precision=slopes(self.target, points[i], 1.0)[1])
            for i in one_of_each_height(heights, 1)
            if heights[i] > heights.max() - NEGLIGIBLE_DEPTH
        ]
