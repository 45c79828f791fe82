"""From an affine fit to rates, forecasts and residuals."""

from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from ..._core.engine import Fitted, Future
from ..._data.dataset import time_of
from ..._errors import DataError, FitWarning, listing, warn
from ..._numerics.jit import Floats, Ints
from .loadings import observation
from .panel import AverageForces, panel_of
from .states import Dynamics, Equation
from .structure import Structure, stacked

# An estimate is doubtful if, so many cohorts ahead, some age has this chance of a negative rate.
_LOOK_AHEAD = 25
_DOUBTFUL_CHANCE = 0.05


class Projection:
    """A fit's draws as systems. States are (draw, factor, cohort)."""

    def __init__(self, structure: Structure, fitted: Fitted):
        self._fitted = fitted
        self._first_age = fitted.data["age"].values[0]
        self._time = time_of(fitted.data)
        self.averaged = isinstance(fitted.model._likelihood, AverageForces)
        parameters = {name: fitted.draws(name) for name in structure.layout().dims}
        self.systems = structure.systems(parameters, self._first_age)
        self.states = fitted.draws("X")

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics.of(stacked(self.systems))

    def equation(self, averaged: bool, ages: int | None = None) -> Equation:
        """Return that of each draw's average forces or rates, by default at the data's ages."""
        count = ages or self._fitted.data.sizes["age"]
        each = (observation(system, count, averaged) for system in self.systems)
        return Equation(*map(np.array, zip(*each, strict=True)))

    def _places(self, ages: Floats) -> Ints:
        if (absent := ages[(ages < self._first_age) | (ages % 1 > 0)]).size:
            raise DataError(
                f"This model has rates at whole ages from {self._first_age}, not at "
                f"{listing(absent)}."
            )
        return (ages - self._first_age).astype(np.int64)

    # Rates

    def rates(self, states: Floats) -> Floats:
        return self.equation(averaged=False).mean(states)

    def rates_at(self, ages: Floats) -> Floats:
        places = self._places(ages)
        return self.equation(averaged=False, ages=int(places[-1]) + 1).mean(self.states)[:, places]

    def whole_states(self, future: Future) -> xr.DataArray:
        """Return the fitted states, followed by a path of future ones."""
        rng = None if future.central else future.rng
        coming = self.dynamics.path(self.states[..., -1], future.horizon, rng)
        values = np.concatenate([self.states, coming], axis=-1)
        past = self._fitted.posterior["X"]
        labels = past[self._time].values[0] + np.arange(values.shape[-1])
        whole = past.reindex({self._time: labels})
        return whole.copy(data=values.reshape(whole.shape))

    # Noise

    def _weights(self, ages: int, cohorts: Floats) -> Floats:
        """Give each cell its weight in the fit, or else the mean weight at the nearest age."""
        weight = self._fitted.data["weight"].reset_coords(drop=True)
        weight = weight.where(weight > 0)
        wanted = self._first_age + np.arange(ages)
        by_age = weight.dropna("age", how="all").mean(self._time)
        own = weight.reindex({"age": wanted, self._time: cohorts})
        return own.fillna(by_age.reindex(age=wanted, method="nearest")).values

    def noise_of_rates(self, mx: xr.DataArray, rng: np.random.Generator) -> Floats:
        """Draw the noise that observations add to these single-age rates."""
        places = self._places(mx["age"].values)
        ages = int(places[-1]) + 1
        variance = self.equation(self.averaged, ages).noise[..., None]
        sd = np.sqrt(variance / self._weights(ages, mx[self._time].values))
        noise = sd * rng.standard_normal(sd.shape)
        if self.averaged:  # A rate is the step in tau times the average force.
            tau = np.arange(1, ages + 1)[:, None]
            noise = np.diff(tau * noise, axis=1, prepend=0)
        return noise[:, places].reshape(mx.shape)

    def standardised_residuals(self) -> Floats:
        """Whiten each cohort's mean residuals by the symmetric root of H + b R b'.

        H is the covariance of the noise, and R that of a step of the states.
        """
        panel = panel_of(self._fitted.observations)
        equation = self.equation(self.averaged)
        errors = panel.y - equation.mean(self.states).mean(axis=0).T
        noise = equation.noise.mean(axis=0)
        result = np.full(panel.y.shape, np.nan)
        for t, weight in enumerate(panel.weight):
            seen = weight > 0
            b = equation.b[:, seen]
            R = self.dynamics.covariance_after(self.states[..., t])
            mean_bRb = np.tensordot(b @ R, b, ((0, 2), (0, 2))) / len(b)
            values, vectors = np.linalg.eigh(mean_bRb + np.diag(noise[seen] / weight[seen]))
            result[t, seen] = vectors @ (errors[t, seen] @ vectors / np.sqrt(values))
        return result.T

    # Negative rates

    def probability_negative(self, horizon: int, averaged: bool) -> Floats:
        """Return the chance, by age, that the observation without its noise is below 0."""
        if self.dynamics.square_root:
            return np.zeros(self._fitted.data.sizes["age"])
        equation = self.equation(averaged)
        state = self.dynamics.mean_after(self.states[..., -1], horizon)
        mean = equation.mean(state[..., None])[..., 0]
        covariance = self.dynamics.gaussian_covariance(horizon)
        variance = (equation.b @ covariance * equation.b).sum(axis=-1)
        return special.ndtr(-mean / np.sqrt(variance)).mean(axis=0)

    def doubt_of_signs(self) -> str | None:
        """Describe the negative rates that an estimate gives or is likely to give, if any."""
        chance = self.probability_negative(_LOOK_AHEAD, self.averaged).max()
        lowest = self.rates(self.states).min()
        if lowest < 0 or chance > _DOUBTFUL_CHANCE:
            return (
                f"its lowest fitted rate is {lowest:.2g}, and {_LOOK_AHEAD} {self._time}s ahead "
                f"their chance is up to {chance:.0%}"
            )
        return None


def report_negative(mx: xr.DataArray) -> None:
    """Say how many rates are negative; they stay as they are."""
    if share := float((mx.values < 0).mean()):
        warn(
            f"{100 * share:.2g}% of these rates are negative, as a Gaussian affine model allows. "
            "They are kept, so survival can rise with age. See probability_negative; CIR has no "
            "negative rates.",
            FitWarning,
        )
