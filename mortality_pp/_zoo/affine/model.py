"""What all affine models share."""

import dataclasses
import json
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._compat import Fit
from ..._core import graduation
from ..._core.engine import Fitted, Future
from ..._core.likelihoods import Observations
from ..._core.model import Family
from ..._core.problem import Estimate
from ..._data.dataset import time_of
from ..._errors import (
    ConvergenceWarning,
    DataError,
    FitWarning,
    check_choice,
    check_count,
    listing,
    warn,
)
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws, Settings
from . import kalman, panel
from . import loadings as affine_loadings
from .classical import Maximiser, Replicator
from .problem import AffineProblem
from .projection import Projection, report_negative
from .structure import Structure

_LOOK_AHEAD, _NEGATIVE_CHANCE = 25, 0.05


@dataclass(frozen=True, repr=False)
class AffineModel(Family):
    """Survival from the first age for tau years is ``exp(A(tau) + B(tau)'X)``."""

    _: KW_ONLY
    # A released option. It hides the method, which this family does not use.
    observe: str = "average_force"  # type: ignore[assignment]

    _bootstraps: ClassVar[tuple[str, ...]] = ("innovations", "imputation")
    _takes_start: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("observe", self.observe, ("average_force", "rates"))
        check_count("factors", getattr(self, "factors", 1))

    @property
    @abstractmethod
    def _structure(self) -> Structure: ...

    @property
    def _likelihood(self) -> panel.Rates:
        return panel.Rates() if self.observe == "rates" else panel.AverageForces()

    def loadings(self, ages: ArrayLike, **parameters: Any) -> xr.Dataset:
        """Compute the loadings of survival from the first of `ages` to the end of each.

        Parameters
        ----------
        ages : sequence of int
            An unbroken run.
        **parameters
            `delta` and `sigma`, or the matrices `Delta` and `Sigma`; where the model has
            them, `gamma`, or `kappa` and `theta_P`. The rest of `evaluate`'s are allowed.

        Returns
        -------
        xarray.Dataset
            `A` by age, and `B` by age and factor.

        Examples
        --------
        >>> found = mpp.AFRNS().loadings(range(50, 60), delta=-0.1, sigma=[1e-4, 1e-4])
        >>> found["B"].sel(age=59).values.round(2)
        array([-10.  , -17.18])
        """
        labels, s = np.asarray(ages), self._structure
        if labels.ndim != 1 or not labels.size or (np.diff(labels) != 1).any():
            raise ValueError("ages must be an unbroken run, such as range(50, 100).")
        p = s.checked(
            parameters, {"delta", "sigma", "gamma", "theta_P", *["kappa"] * s.square_root}
        )
        A, B = affine_loadings.loadings(s.system(p, labels[0]), labels.size)
        return xr.Dataset(
            {"A": ("age", A), "B": (("age", "factor"), B)},
            {"age": labels, "factor": list(s.factors)},
        )

    def evaluate(self, data: xr.Dataset | pd.DataFrame, **parameters: Any) -> xr.Dataset:
        """Run the Kalman filter and smoother at given parameters.

        Parameters
        ----------
        data
            As in `fit`.
        **parameters
            Those of `loadings`, and `kappa`, `x0`, `r1`, `r2` and `rc`.

        Returns
        -------
        xarray.Dataset
            `loglik`; `A` and `B`; `noise_variance`; the `filtered` and `smoothed` states and their
            covariances; and `fitted`, the observations that the filtered states predict.

        Examples
        --------
        >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
        >>> p = dict(delta=-0.1, sigma=[5e-4] * 2, kappa=[0, 0.01], x0=[0, 0.02])
        >>> mpp.AFRNS().evaluate(data, **p, r1=1e-9, r2=0.3, rc=1e-6)["smoothed"].dims
        ('year', 'factor')
        """
        data, s = self._bind(data, None)[1], self._structure
        p, time = s.checked(parameters), time_of(data)
        system, seen = (
            s.system(p, data["age"].values[0]),
            panel.panel_of(Observations.of(data, self._likelihood)),
        )
        filtered = kalman.from_known(system, seen, p["x0"])
        smoothed = kalman.backward(
            system.kappa, system.theta, filtered, kalman.FLOOR if s.square_root else -np.inf, None
        )
        a, b, noise = affine_loadings.observation(system, data.sizes["age"], seen.averaged)
        result = {"loglik": kalman.log_likelihood(filtered), "noise_variance": ("age", noise)}
        result["fitted"] = (("age", time), a[:, None] + b @ filtered.means[1:].T)
        for name, (means, covariances) in {"filtered": filtered[2:4], "smoothed": smoothed}.items():
            result[name] = ((time, "factor"), means[1:])
            result[f"{name}_covariance"] = ((time, "factor", "other_factor"), covariances[1:])
        return (
            self.loadings(data["age"].values, **p)
            .assign(result)
            .assign_coords({time: data[time].values, "other_factor": list(s.factors)})
        )

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        return panel.prepare(data, self._title, self._likelihood, self._structure.size)

    def _problem(self, data: xr.Dataset) -> AffineProblem:
        return AffineProblem(self._structure, self._likelihood, self.priors, data)

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        maximiser, s = Maximiser(self._problem(data)), self._structure
        starts = None if settings.start is None else [s.checked(settings.start)]
        if starts is None and s.dependent:
            changes: dict[str, Any] = {"dependent": False, "priors": {}}
            simpler = Maximiser(dataclasses.replace(self, **changes)._problem(data))
            starts = maximiser.dependent_starts(
                simpler, simpler.search(None, settings.checkpoint, "independent_")
            )
        optima = maximiser.search(starts, settings.checkpoint)
        posterior = maximiser.problem.layout.label(maximiser.with_states(optima[0].parameters), 1)
        others = (
            f"attrs['optima'] of the posterior lists all {len(optima)} optima found, and "
            "method='mcmc' has priors on the scale of real mortality."
        )
        if not optima[0].converged:
            warn(
                f"The optimiser was still climbing a ridge when it stopped. {others}",
                ConvergenceWarning,
            )
        projection = Projection(s, Fitted(self, data, posterior))
        chance, lowest = (
            projection.probability_negative(_LOOK_AHEAD, self.observe != "rates").max(),
            projection.surface(projection.states).min(),
        )
        if lowest < 0 or chance > _NEGATIVE_CHANCE:
            warn(
                "The highest optimum can give negative rates: its lowest fitted rate is "
                f"{lowest:.2g}, and {_LOOK_AHEAD} "
                f"{time_of(data)}s ahead their chance is up to {chance:.0%}. {others}",
                FitWarning,
            )
        listed = [
            {
                "loglik": each.loglik,
                "parameters": {
                    name: np.asarray(value).tolist() for name, value in each.parameters.items()
                },
            }
            for each in optima
        ]
        return Estimate(
            posterior, attrs={"converged": int(optima[0].converged), "optima": json.dumps(listed)}
        )

    def _replicator(
        self, fitted: Fitted, kind: str, deaths: str
    ) -> Callable[[np.random.Generator], Draws | None]:
        if kind == "imputation" and self._structure.square_root:
            raise ValueError(
                "Multiple imputation needs Gaussian states. For CIR use kind='innovations'."
            )
        estimate = {name: np.array(fitted.draws(name)[0]) for name in self._structure.layout().dims}
        return Replicator(Maximiser(self._problem(fitted.data)), estimate, kind)

    def _parameter_count(self, fitted: Fitted) -> float:
        return sum(fitted.draws(name)[0].size for name in self._structure.layout().dims)

    def _observed_scale(self, fitted: Fitted) -> Floats:
        return Projection(self._structure, fitted).surface(
            fitted.draws("X"), self.observe != "rates"
        )

    def _dispersion(self, fitted: Fitted, used: np.ndarray) -> Floats:
        return np.sqrt(Projection(self._structure, fitted).equation(self.observe != "rates")[2])[
            :, np.nonzero(used)[0]
        ]

    def _log_likelihoods(self, fitted: Fitted) -> tuple[float, float]:
        """The mean of draws on a curved ridge lies off it, so the best draw stands in for it."""
        each = Projection(self._structure, fitted).log_likelihoods()
        return each.max(), each.mean()

    def _standardised_residuals(self, fitted: Fitted) -> Floats:
        return Projection(self._structure, fitted).standardised_residuals()

    def _predictive(
        self, fitted: Fitted, mx: xr.DataArray, rng: np.random.Generator
    ) -> xr.DataArray:
        places = (mx["age"].values - fitted.data["age"].values[0]).astype(int)
        sd = np.sqrt(
            Projection(self._structure, fitted).equation(
                self.observe != "rates", int(places[-1]) + 1
            )[2]
        )
        noise = sd[..., None] * rng.standard_normal((*sd.shape, mx.shape[-1]))
        if self.observe != "rates":
            noise = np.diff(noise * np.arange(1, sd.shape[1] + 1)[:, None], axis=1, prepend=0)
        return mx + noise[:, places].reshape(mx.shape)

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        projection, first = Projection(self._structure, fitted), fitted.data["age"].values[0]
        if ages is None:
            return fitted.label(projection.surface(projection.states))
        if (absent := ages[(ages < first) | (ages % 1 > 0)]).size:
            raise DataError(
                f"This model has rates at whole ages from {first}, not at {listing(absent)}."
            )
        places = (ages - first).astype(int)
        return graduation.at_ages(
            fitted,
            projection.surface(projection.states, count=int(places[-1]) + 1)[:, places],
            ages,
        )

    def _review(self, mx: xr.DataArray) -> None:
        report_negative(mx)

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        return Projection(self._structure, fitted).whole_states(future).to_dataset()

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        projection, time = Projection(self._structure, fitted), time_of(fitted.data)
        states = projection.whole_states(future)[..., -future.past - future.horizon :]
        return fitted.label(
            projection.surface(states.values.reshape(fitted.count, *states.shape[2:])),
            **{time: states[time].values},
        )


def probability_negative(fit: Fit, horizon: int, of: str = "average_force") -> xr.DataArray:
    """Compute the chance that an affine model's force of mortality is negative, in closed form.

    Parameters
    ----------
    fit
        A fit of an affine model.
    horizon : int
        Cohorts or years after the last.
    of : {"average_force", "rates"}
        The average from the first age, or the rate at each age. Neither includes noise.

    Returns
    -------
    xarray.DataArray
        A probability for each age, averaged over the draws.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
    >>> bool(mpp.probability_negative(mpp.AFRNS().fit(data, method="mle"), 5).max() < 0.01)
    True
    """
    check_count("horizon", horizon)
    check_choice("of", of, ("average_force", "rates"))
    fitted = Fitted.of(fit)
    if not isinstance(fitted.model, AffineModel):
        raise DataError(
            f"{fitted.model._title} is not an affine model, so its rates are never negative."
        )
    chances = Projection(fitted.model._structure, fitted).probability_negative(
        horizon, of != "rates"
    )
    return xr.DataArray(chances, {"age": fitted.data["age"].values}, "age", "probability")
