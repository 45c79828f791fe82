"""The specifications of several populations."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..._core import grid, likelihoods
from ..._core.engine import Fitted, Future, at_fitted_ages
from ..._core.model import Family
from ..._core.problem import Estimate, Refit
from ..._core.processes import ARIMA, AutoARIMA, Process, RandomWalk
from ..._data.dataset import describe_cell, keys_of
from ..._errors import DataError
from ..._numerics.jit import Floats
from ..._sampling.drivers import Settings
from ..._surface import classical
from ..._surface.continuation import continued
from ..._surface.indexes import Naming, order_from
from ..._surface.problem import SurfaceProblem
from ..._surface.setup import Setup
from ..._surface.terms import Dynamics
from . import labelling
from .design import JointTerms, population_labels, setup

_MOST_LEADERS = 4


@dataclass(frozen=True, repr=False)
class JointModel(Family):
    """``alpha[x, i] + B[x] K[t] + beta[x, i] kappa[t, i]``, or a part of that."""

    _: KW_ONLY
    likelihood: str = "poisson"
    link: str | None = None
    period_process: Process = RandomWalk()

    _joint: ClassVar[bool] = True
    _has_common_index: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        likelihoods.linked(self.likelihood, self.link)
        if not all(isinstance(each.process, Process) for each in self._dynamics(2)):
            raise TypeError("A process must be like RandomWalk(), ARIMA(1, 0, 0) or AutoARIMA().")

    @abstractmethod
    def _dynamics(self, count: int) -> list[Dynamics]: ...

    @property
    def _shares_beta(self) -> bool:
        return True

    @property
    def _couples_indexes(self) -> bool:
        return False

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return likelihoods.linked(self.likelihood, self.link)

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        grid.check_years(data, self._title)
        if "population" in data.dims and len(keys_of(data)) > 1:
            raise DataError("With several keys, none may be called 'population'. Rename it.")
        data = data.squeeze([key for key in keys_of(data) if data.sizes[key] == 1])
        if not keys_of(data):
            raise DataError(
                f"{self._title} needs two or more populations, along a dimension such as sex. "
                "For one, use LeeCarter."
            )
        data = grid.with_whole_offset(
            likelihoods.with_weights(grid.on_regular_years(data), self._likelihood)
        )
        used = data["weight"] > 0
        if (few := (used.any("age").sum("year") < 5) | (used.any("year").sum("age") < 3)).any():
            raise DataError(
                f"{self._title} needs usable data for at least 3 ages and 5 years in each "
                "population, "
                f"but {describe_cell(few)} has fewer. Select the others, or use more."
            )
        return data

    def _setup(self, data: xr.Dataset, leader: int | None = None) -> Setup:
        terms = JointTerms(
            likelihood=self._likelihood,
            dynamics=self._dynamics(len(population_labels(data))),
            has_common_index=self._has_common_index,
            shares_beta=self._shares_beta,
            couples_indexes=self._couples_indexes,
        )
        return setup(terms, data, leader)

    def _problem(self, data: xr.Dataset) -> SurfaceProblem:
        count = len(population_labels(data))
        return SurfaceProblem(
            self._setup(data), labelling.numbered_priors(self.priors, self._dynamics(count))
        )

    def _estimate(self, data: xr.Dataset, method: str, settings: Settings) -> Estimate:
        estimate = super()._estimate(data, method, settings)
        estimate.posterior = labelling.by_keys(estimate.posterior, data)
        return estimate

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        if (empty := ~(data["weight"] > 0).any("year")).any():
            raise DataError(
                f"There are no usable data at {describe_cell(empty)}. Leave that age out, or "
                "use method='mcmc'."
            )
        # Which population the common term follows at first decides which maximum is reached.
        count = len(population_labels(data)) * self._has_common_index
        leaders = [None, *range(count if count <= _MOST_LEADERS else 0)]
        maximisers = [classical.Maximiser(self._setup(data, leader)) for leader in leaders]
        found = [
            each.search(settings.checkpoint, f"leader_{i}_") for i, each in enumerate(maximisers)
        ]
        best = int(
            np.argmax([classical.merit(optimum) - 1e-5 * i for i, (optimum, _) in enumerate(found)])
        )
        estimate = classical.reported(maximisers[best], *found[best])
        estimate.attrs["leader"] = best - 1
        return estimate

    def _refitter(self, fitted: Fitted) -> Refit:
        leader, flat = int(fitted.posterior.attrs["leader"]), labelling.by_number(fitted)
        maximiser = classical.Maximiser(self._setup(fitted.data, None if leader < 0 else leader))
        orders = [
            order_from(flat.posterior[d.naming("sigma")].attrs) for d in maximiser.design.dynamics
        ]
        parameters = {str(name): values.values for name, values in flat.posterior.items()}
        names = list(map(str, fitted.posterior.data_vars))
        own = [name for name in names if "population" in flat.posterior[name].dims]
        return labelling.Regrouped(
            classical.Refitter(maximiser, parameters, orders),
            names,
            own,
            flat.posterior.sizes["population"],
        )

    def _parameter_count(self, fitted: Fitted) -> float:
        rules, supported = self._setup(fitted.data).identification
        return supported.size - len(rules) + (self._likelihood.dispersion_name is not None)

    def _surface(
        self, fitted: Fitted, indexes: dict[str, Floats], offset: Floats | float
    ) -> Floats:
        """Return rates as (draw, age, year, keys), given the indexes as (draw, series, year)."""
        flat, sizes = labelling.by_number(fitted), fitted.data["weight"].shape
        beta = flat.draws("beta").reshape(fitted.count, -1, sizes[0])
        eta = np.multiply(beta.mT[:, :, None], indexes["kappa"].mT[:, None], order="C")
        eta += flat.draws("alpha").mT[:, :, None]
        if self._has_common_index:
            eta += (flat.draws("B")[..., None] * indexes["K"])[..., None]
        eta = eta.reshape(*eta.shape[:3], *sizes[2:])
        eta += offset
        return self._likelihood.to_rate(eta)

    def _whole_indexes(
        self, fitted: Fitted, future: Future | None
    ) -> tuple[dict[str, Floats], np.ndarray]:
        flat, years = labelling.by_number(fitted), fitted.data["year"].values
        past = {
            name: flat.draws(name).reshape(fitted.count, -1, years.size)
            for name in ("K", "kappa")
            if name in flat.posterior
        }
        if future is None:
            return past, years
        coming = grid.coming_years(years, future.horizon)
        return continued(
            flat, self._dynamics(past["kappa"].shape[1]), past, future, coming
        ), np.append(years, coming)

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        offset = fitted.data["offset"].values if "offset" in fitted.data else 0.0
        return at_fitted_ages(
            fitted.label(self._surface(fitted, self._whole_indexes(fitted, None)[0], offset)), ages
        )

    def _forecast(self, fitted: Fitted, future: Future) -> xr.DataArray:
        indexes, years = self._whole_indexes(fitted, future)
        known = fitted.data.sizes["year"]
        first, offset = (
            known - future.past,
            grid.whole_offset(fitted.data, future.offset, future.past, years[known:]),
        )
        return fitted.label(
            self._surface(
                fitted, {name: values[..., first:] for name, values in indexes.items()}, offset
            ),
            year=years[first:],
        )

    def _indexes(self, fitted: Fitted, future: Future) -> xr.Dataset:
        indexes, years = self._whole_indexes(fitted, future)
        result = {}
        for name, values in indexes.items():
            like = fitted.posterior[name].reindex(year=years)
            result[name] = like.copy(data=values.mT.reshape(like.shape))
        return xr.Dataset(result)


def _each(process: Process, prefix: str, count: int) -> list[Dynamics]:
    return [
        Dynamics(process, Naming(prefix, f"_{i + 1}"), "kappa", slice(i, i + 1))
        for i in range(count)
    ]


@dataclass(frozen=True, repr=False)
class LiLee(JointModel):
    """The common factor model of several populations (Li and Lee 2005).

    ``eta[x, t, i] = alpha[x, i] + B[x] K[t] + beta[x, i] kappa[t, i]``. Every population follows
    the common index K, and its own index kappa is stationary, so forecasts do not drift apart.

    Parameters
    ----------
    shared_age_effect : bool
        One `beta` for all populations.
    likelihood, link, priors
        As in `GAPC`.
    period_process : RandomWalk, ARIMA or AutoARIMA
        The process of K.
    specific_process : stationary ARIMA or AutoARIMA
        The process of each kappa, whose parameters are called `specific_sigma`, `specific_ar`, ...

    Examples
    --------
    >>> fit = mpp.LiLee().fit(mpp.datasets.denmark().sel(age=slice(60, 89)), method="mle")
    >>> mpp.forecast(fit, 20, random_seed=1).dims
    ('chain', 'draw', 'age', 'year', 'sex')
    """

    shared_age_effect: bool = False
    _: KW_ONLY
    specific_process: Process = ARIMA(1, 0, 0, constant=False)

    _has_common_index: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        process = self.specific_process
        if not (
            process.stationary
            if isinstance(process, AutoARIMA)
            else isinstance(process, ARIMA) and process.d == 0
        ):
            raise ValueError(
                "specific_process must be stationary: ARIMA(p, 0, q) or AutoARIMA(stationary=True)."
            )

    @property
    def _shares_beta(self) -> bool:
        return self.shared_age_effect

    def _dynamics(self, count: int) -> list[Dynamics]:
        return [
            Dynamics(self.period_process, Naming(), "K", slice(0, 1)),
            *_each(self.specific_process, "specific_", count),
        ]


@dataclass(frozen=True, repr=False)
class CommonAgeEffect(JointModel):
    """Several populations that share their response to time by age (Kleinow 2015).

    ``eta[x, t, i] = alpha[x, i] + beta[x] kappa[t, i]``. Their forecasts can drift apart.

    Parameters
    ----------
    correlated : bool
        Estimate the correlations of the random walks' steps. Their number grows with the
        square of the populations, so turn this off beyond about ten.
    likelihood, link, priors
        As in `GAPC`.
    period_process : RandomWalk, ARIMA or AutoARIMA
        The process of each kappa. ARIMA indexes are independent.

    Examples
    --------
    >>> fit = mpp.CommonAgeEffect().fit(mpp.datasets.denmark().sel(age=slice(60, 89)), method="mle")
    >>> fit.posterior["kappa"].dims
    ('chain', 'draw', 'year', 'sex')
    """

    correlated: bool = True

    _has_common_index: ClassVar[bool] = False

    @property
    def _couples_indexes(self) -> bool:
        return self.correlated and isinstance(self.period_process, RandomWalk)

    def _dynamics(self, count: int) -> list[Dynamics]:
        if self._couples_indexes:
            return [
                Dynamics(
                    self.period_process,
                    Naming(series=count, dim="population"),
                    "kappa",
                    slice(0, count),
                )
            ]
        return _each(self.period_process, "", count)
