"""What every model offers."""

import dataclasses
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._checkpoint import Checkpoint
from .._compat import Fit, groups_of, make_fit
from .._data.dataset import as_dataset
from .._errors import DataError, FitWarning, check_choice, check_count, listing, spans, warn
from .._files import PathLike
from .._numerics.jit import Floats
from .._sampling.drivers import Draws, Settings, one_blas_thread
from .._version import FORMAT_VERSION, __version__
from .likelihoods import Likelihood, Observations
from .priors import Prior, as_prior
from .problem import Estimate, Problem, Refit, sample
from .shock_search import late_shock_years
from .spec import FrozenMap, Spec, from_json, frozen, public_classes, to_json

Seed = int | np.random.Generator | None


@dataclass(frozen=True, repr=False)
class Model(Spec, ABC):
    """What every model is: an immutable specification that holds no data.

    Examples
    --------
    >>> isinstance(mpp.LeeCarter(), mpp.Model)
    True
    """

    _: KW_ONLY
    priors: Mapping[str, Any] = field(default_factory=FrozenMap)

    _methods: ClassVar[tuple[str, ...]] = ("mcmc", "nuts", "laplace", "mle")
    _bootstraps: ClassVar[tuple[str, ...]] = ("semiparametric", "residual")
    _joint: ClassVar[bool] = False  # Whether it fits several populations together.
    _takes_start: ClassVar[bool] = False
    _starts_from_observed: ClassVar[bool] = False  # Whether forecasts need no jump-off.

    def __post_init__(self) -> None:
        given = dict(self.priors or {})
        self._set(priors={name: self._as_prior(name, prior) for name, prior in given.items()})
        super().__post_init__()

    def build(
        self, data: xr.Dataset | pd.DataFrame, priors: Mapping[str, Any] | None = None
    ) -> pm.Model:
        """Build the PyMC model that defines the posterior.

        Parameters
        ----------
        data, priors
            As in `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> graph = mpp.LeeCarter().build(mpp.datasets.denmark().sel(sex="male"))
        >>> [variable.name for variable in graph.observed_RVs]
        ['deaths']
        """
        with one_blas_thread():
            model, prepared = self._bind(data, priors)
            return model._problem(prepared).graph()

    def fit(
        self,
        data: xr.Dataset | pd.DataFrame,
        method: str = "mcmc",
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        priors: Mapping[str, Any] | None = None,
        *,
        start: Mapping[str, Any] | None = None,
        checkpoint: PathLike | None = None,
    ) -> Fit:
        """Fit the model.

        Parameters
        ----------
        data : xarray.Dataset or pandas.DataFrame
            `deaths` and `exposure` (or `mx`), and optionally `weight`.
        method : {"mcmc", "nuts", "laplace", "mle"}
            The exact posterior by the model's fastest sampler or by nutpie; its
            Gaussian approximation; or the classical estimate, as a single draw.
        draws, chains : int
            The number of draws in each chain, and of chains.
        tune : int, optional
            Warm-up draws in each chain. By default the sampler chooses, and repeats
            a run that has not converged once, with more work for each draw.
        cores : int, optional
            Chains run at a time. It does not change the draws.
        random_seed : int or numpy.random.Generator, optional
            The seed that is used is stored in the fit.
        progressbar : bool
            With False the fit prints nothing.
        priors : mapping, optional
            Priors by parameter name, which replace the model's.
        start : mapping, optional
            For laws and affine models with "mle": parameter values to start from,
            in place of the model's own search.
        checkpoint : path, optional
            With "mle", a folder that keeps each finished start. The same call resumes from it.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree under ArviZ 1
            The draws, the data and the specification.

        Warns
        -----
        ConvergenceWarning
            If R-hat exceeds 1.01 or bulk ESS is under 400 for any parameter, or
            if "mle" finds no maximum.
        FitWarning
            If the last years look like a passing shock that the model takes as trend.

        Examples
        --------
        >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(60, 89))
        >>> fit = mpp.LeeCarter().fit(data, random_seed=1, progressbar=False)
        >>> fit.posterior["kappa"].dims
        ('chain', 'draw', 'year')
        """
        check_choice(f"For {type(self).__name__}, method", method, self._methods)
        counts = {"draws": draws, "chains": chains, "cores": 1 if cores is None else cores}
        for name, count in counts.items():
            check_count(name, count)
        check_count("tune", tune or 0, 0)
        if method != "mle" and (start is not None or checkpoint is not None):
            raise ValueError("start and checkpoint apply only to method='mle'.")
        if start is not None and not self._takes_start:
            raise ValueError(f"{type(self).__name__} finds its own start. Leave out start.")
        seed, start = whole_seed(random_seed), None if start is None else frozen(start)
        with one_blas_thread():
            model, prepared = self._bind(data, priors)
            if message := model._shock_warning(prepared):
                warn(message, FitWarning)
            store = Checkpoint(checkpoint, to_json(model), prepared, start)
            settings = Settings(draws, tune, chains, cores, seed, bool(progressbar), start, store)
            return assemble(
                model, prepared, model._estimate(prepared, method, settings), method, settings.seed
            )

    def _bind(self, data: Any, priors: Mapping[str, Any] | None) -> tuple[Self, xr.Dataset]:
        model = dataclasses.replace(self, priors={**self.priors, **priors}) if priors else self
        prepared = model._prepare(model._weighted(as_dataset(data)))
        return model._storable(prepared), prepared

    def _weighted(self, data: xr.Dataset) -> xr.Dataset:
        """Apply the model's own weights."""
        return data

    def _completed(self, fitted: "Fitted", rng: np.random.Generator) -> xr.Dataset:
        """Return the posterior with any parameters that follow from the others."""
        return fitted.posterior

    def _add_shocks(
        self, fitted: "Fitted", mx: xr.DataArray, future: "Future | None" = None
    ) -> None:
        """Multiply rates in place by the effects of shock years."""
        return None

    def _shock_advice(self, years: list[int]) -> str | None:
        """Say how to keep these years out of the trend; None if that has been seen to."""
        return (
            f"End the data in {years[0] - 1}, or use a model that takes shock_years=, such as "
            "SmoothTrend or LeeCarter."
        )

    def _shock_warning(self, data: xr.Dataset) -> str | None:
        """Describe a shock in the last years of the data that this model takes as trend."""
        if self._shock_advice([0]) is None or not (years := late_shock_years(data)):
            return None
        return (
            f"Mortality in {spans(years)} looks like a passing shock, which {self._title} takes "
            f"as part of the trend. {self._shock_advice(years)}"
        )

    def _as_prior(self, name: str, value: Any) -> Prior:
        return as_prior(name, value)

    def _storable(self, data: xr.Dataset) -> Any:
        """Return an equal model that JSON can hold."""
        return self

    def _estimate(self, data: xr.Dataset, method: str, settings: Settings) -> Estimate:
        return (
            self._mle(data, settings)
            if method == "mle"
            else sample(self._problem(data), method, settings)
        )

    @property
    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @abstractmethod
    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        """Check the data, and return them as the fit stores them: with each cell's `weight`."""

    @abstractmethod
    def _problem(self, data: xr.Dataset) -> Problem: ...

    @abstractmethod
    def _rates(self, fitted: "Fitted", ages: Any) -> xr.DataArray:
        """Return draws of the rates, at the data's ages if `ages` is None."""

    @abstractmethod
    def _parameter_count(self, fitted: "Fitted") -> float: ...

    @property
    def _title(self) -> str:
        return type(self).__name__

    def _observed_scale(self, fitted: "Fitted") -> Floats:
        """Return (draw, grid) of what the likelihood observes; for most models, the rates."""
        mx = self._rates(fitted, None).values
        return mx.reshape(fitted.count, *mx.shape[2:])

    def _spread(self, fitted: "Fitted") -> xr.DataArray:
        """Return draws of the likelihood's dispersion, along the dimensions where it varies."""
        return self._likelihood.spread(fitted.posterior[self._likelihood.dispersion_name])

    def _dispersion(self, fitted: "Fitted", used: np.ndarray) -> Floats:
        """Return the likelihood's dispersion, as (draw, 1) or (draw, used cell)."""
        if self._likelihood.dispersion_name is None:
            return np.ones((fitted.count, 1))
        values = self._spread(fitted)
        if values.ndim == 2:
            return values.values.reshape(-1, 1)
        spread = values.variable.set_dims(
            {**dict(list(values.sizes.items())[:2]), **fitted.data["weight"].sizes}
        )
        return spread.values[:, :, used].reshape(fitted.count, -1)

    def _log_likelihoods(self, fitted: "Fitted") -> tuple[float, float] | None:
        """Return the log-likelihood at the draws' centre and its mean, if not a sum over cells."""
        return None

    def _standardised_residuals(self, fitted: "Fitted") -> Floats | None:
        """Return the family's own definition, if it has one."""
        return None

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        raise NotImplementedError

    def _replicator(
        self, fitted: "Fitted", kind: str, deaths: str
    ) -> Callable[[np.random.Generator], Draws | None] | None:
        """Return a function that gives one bootstrap replicate, if not by resampling cells."""
        return None

    def _refitter(self, fitted: "Fitted") -> Refit:
        """Return a function that repeats this "mle" fit on other responses."""
        raise NotImplementedError

    def _predictive(
        self, fitted: "Fitted", mx: xr.DataArray, rng: np.random.Generator
    ) -> xr.DataArray | None:
        """Add the family's own kind of noise to rates, if it has one."""
        return None

    def _review(self, mx: xr.DataArray) -> None:
        """Warn about rates that are on their way to the user."""
        return None

    def _components(self, fitted: "Fitted", ages: Floats) -> dict[str, xr.DataArray]:
        """Return the terms that add up to a law."""
        raise DataError(f"{type(self).__name__} is not a law, so it has no terms to show.")

    def _indexes(self, fitted: "Fitted", future: "Future") -> xr.Dataset:
        """Return the time-varying parameters, past and future."""
        raise DataError(f"{type(self).__name__} has no time indexes.")

    def _forecast(self, fitted: "Fitted", future: "Future") -> xr.DataArray:
        raise DataError(
            f"{type(self).__name__} describes one year and cannot forecast. Use rates(fit), "
            "or fit a model such as LeeCarter to several years."
        )


@dataclass(frozen=True)
class Future:
    """What to forecast. `past` counts the latest fitted years to put in front."""

    horizon: int
    past: int
    central: bool
    rng: np.random.Generator
    offset: xr.DataArray | None = None
    from_observed: bool = False
    with_shocks: bool = True

    def shocks(self, *shape: int) -> Floats:
        return np.zeros(shape) if self.central else self.rng.standard_normal(shape)


@dataclass(frozen=True)
class Fitted:
    """A fit, opened."""

    model: Model
    data: xr.Dataset
    posterior: xr.Dataset

    @classmethod
    def of(cls, fit: Fit) -> "Fitted":
        groups = groups_of(fit)
        if (
            not {"posterior", "constant_data"} <= set(groups)
            or "model" not in groups["posterior"].attrs
        ):
            raise DataError("This is not a fit from mortality_pp: it lacks the model or its data.")
        posterior = groups["posterior"]
        for dim in ("draw", "chain"):
            posterior = posterior if dim in posterior.dims else posterior.expand_dims(dim)
        model = from_json(posterior.attrs["model"])
        if not isinstance(model, Model):
            raise DataError("The fit's specification is not a model.")
        return cls(model, groups["constant_data"], posterior.transpose("chain", "draw", ...))

    @property
    def method(self) -> str:
        return str(self.posterior.attrs["method"])

    @property
    def is_posterior(self) -> bool:
        return self.method not in ("mle", "bootstrap")

    @property
    def count(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @cached_property
    def observations(self) -> Observations:
        return Observations.of(self.data, self.model._likelihood)

    def as_fit(self, stats: xr.Dataset | None = None) -> Fit:
        groups = {"posterior": self.posterior} | ({} if stats is None else {"sample_stats": stats})
        groups["observed_data"] = self.observations.labelled(self.observations.response)
        return make_fit(groups | {"constant_data": self.data.copy(deep=True)})

    def draws(self, name: str) -> Floats:
        """Return a parameter with chains and draws joined in the first axis."""
        values = self.posterior[name].values
        return values.reshape(self.count, *values.shape[2:])

    def take(self, positions: Any) -> "Fitted":
        """Return these draws, counted across the chains, as one chain."""
        chain, draw = np.divmod(positions, self.posterior.sizes["draw"])
        bare = self.posterior.drop_vars(["chain", "draw"], errors="ignore")
        picked = bare.isel(chain=xr.Variable("draw", chain), draw=xr.Variable("draw", draw))
        picked = picked.expand_dims(chain=[0]).assign_coords(draw=np.arange(len(draw)))
        return Fitted(self.model, self.data, picked)

    def label(self, values: Floats, **axes: Any) -> xr.DataArray:
        """Label rates whose first axis joins chains and draws. `axes` replace the data's."""
        grid = self.data["weight"]
        coords: dict[Any, Any] = {
            k: v.variable for k, v in grid.coords.items() if not set(v.dims) & set(axes)
        }
        coords |= {dim: self.posterior[dim].values for dim in ("chain", "draw")} | axes
        shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"], *values.shape[1:])
        return xr.DataArray(values.reshape(shape), coords, ("chain", "draw", *grid.dims), "mx")


def public_models() -> dict[str, type[Model]]:
    kinds = public_classes().items()
    return {name: kind for name, kind in kinds if issubclass(kind, Model) and kind is not Model}


def at_fitted_ages(mx: xr.DataArray, ages: Any) -> xr.DataArray:
    if ages is not None and (absent := np.setdiff1d(ages, mx["age"])).size:
        raise DataError(
            f"This model has rates only at its fitted ages, not at {listing(absent)}. "
            "Use close to continue them."
        )
    return mx if ages is None else mx.sel(age=ages)


def whole_seed(random_seed: Seed) -> int:
    if random_seed is None:
        return secrets.randbits(62)
    if isinstance(random_seed, np.random.Generator):
        return int(random_seed.integers(2**62))
    check_count("random_seed", random_seed, 0)
    if random_seed >= 2**63:
        raise ValueError("random_seed must be below 2**63.")
    return int(random_seed)


def assemble(model: Model, data: xr.Dataset, estimate: Estimate, method: str, seed: int) -> Fit:
    """Pack an estimate into the fit that users get."""
    attrs = {"model": to_json(model), "method": method, "random_seed": seed, **estimate.attrs}
    attrs |= {
        "format_version": FORMAT_VERSION,
        "mortality_pp_version": __version__,
        "pymc_version": pm.__version__,
    }
    posterior = model._completed(
        Fitted(model, data, estimate.posterior), np.random.default_rng([seed, 3])
    )
    return Fitted(model, data, posterior.assign_attrs(attrs)).as_fit(estimate.stats)
