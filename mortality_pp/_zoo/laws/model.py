"""Specifications of laws."""

import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._core import formula, graduation, likelihoods, priors
from ..._core.engine import Fitted
from ..._core.model import Family
from ..._core.priors import Prior
from ..._core.problem import Estimate, Refit
from ..._errors import ConvergenceWarning, DataError, check_choice, listing, warn
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws, Settings
from . import kernel
from .catalogue import LAWS, Law, around
from .curve import curve_of
from .problem import LawProblem, LawTerms


@dataclass(frozen=True, repr=False)
class LawModel(Family):
    """A formula for the central rate, with a prior for each of its parameters."""

    _takes_start: ClassVar[bool] = True

    @property
    @abstractmethod
    def _formula(self) -> str: ...

    @property
    @abstractmethod
    def _defaults(self) -> dict[str, Prior]: ...

    @property
    def _constrained(self) -> bool:
        return True

    @property
    def _terms(self) -> dict[str, str]:
        return {term: term for term in formula.terms_of(self._formula)}

    def __post_init__(self) -> None:
        super().__post_init__()
        priors.check_names(self.priors, self._all_defaults)

    @property
    def _all_defaults(self) -> dict[str, Prior]:
        name = self._likelihood.dispersion_name
        return self._defaults | ({name: self._likelihood.dispersion_prior} if name else {})

    @property
    def _all_priors(self) -> dict[str, Prior]:
        return {**self._all_defaults, **self.priors}

    @property
    def _law_priors(self) -> dict[str, Prior]:
        return {name: self.priors.get(name, prior) for name, prior in self._defaults.items()}

    def evaluate(self, ages: ArrayLike, **parameters: float) -> xr.DataArray:
        """Compute the central death rate at any ages, for given parameters.

        Parameters
        ----------
        ages : number or sequence
        **parameters
            A value for each of the law's parameters.

        Returns
        -------
        xarray.DataArray
            NaN where the formula is undefined.

        Examples
        --------
        >>> mpp.MortalityLaw("gompertz").evaluate([60, 60.5], B=2e-5, C=0.1).values.round(5)
        array([0.00807, 0.00848])
        """
        self._check_parameters(parameters)
        x = np.asarray(ages, dtype=float)
        given = {name: np.float64(value) for name, value in parameters.items()}
        mx = formula.evaluate(self._formula, {"x": x, **given}) + np.zeros(x.shape)
        return xr.DataArray(mx, {"age": np.asarray(ages)}, ("age",)[: x.ndim], "mx")

    def _check_parameters(self, given: Any) -> None:
        if not set(self._defaults) <= set(given) <= set(self._all_defaults):
            raise ValueError(
                f"This law takes the parameters {listing(self._defaults, 20)}, not "
                f"{listing(given, 20)}."
            )

    def _prepare(self, data: xr.Dataset) -> xr.Dataset:
        data = likelihoods.with_weights(graduation.one_table(data, self._title), self._likelihood)
        graduation.check_ages(data["weight"], self._title, len(self._all_defaults))
        return data

    def _problem(self, data: xr.Dataset) -> LawProblem:
        law = LawTerms(
            formula=self._formula,
            names=list(self._law_priors),
            priors=self._all_priors,
            likelihood=self._likelihood,
            constrained=self._constrained,
        )
        return LawProblem(law, data)

    def _mle(self, data: xr.Dataset, settings: Settings) -> Estimate:
        if settings.start is not None:
            self._check_parameters(settings.start)
        problem = self._problem(data)

        def search() -> dict[str, Any]:
            parameters, converged = problem.maximum(settings.start)
            return {"values": list(parameters.values()), "converged": converged}

        found = settings.checkpoint.remember("maximum", search)
        if not found["converged"]:
            warn(
                "The optimiser has not converged: these data may not determine all of the law's "
                "parameters. Try a simpler law, other ages, or method='mcmc'.",
                ConvergenceWarning,
            )
        posterior = problem.layout.label(dict(zip(problem.priors, found["values"], strict=True)), 1)
        return Estimate(posterior, attrs={"converged": int(found["converged"])})

    def _refitter(self, fitted: Fitted) -> Refit:
        problem = self._problem(fitted.data)
        start = {str(name): values.item() for name, values in fitted.posterior.items()}

        def refit(response: Floats) -> Draws | None:
            parameters, converged = problem.maximum(start, response)
            return parameters if converged else None

        return refit

    def _parameter_count(self, fitted: Fitted) -> float:
        return len(self._all_defaults)

    def _curve_values(
        self, fitted: Fitted, text: str, ages: Floats, widths: Floats | None = None
    ) -> Floats:
        draws = np.column_stack([fitted.draws(name) for name in self._defaults])
        return kernel.rates(curve_of(text, list(self._defaults), ages, widths), draws)

    def _observed_scale(self, fitted: Fitted) -> Floats:
        return self._curve_values(
            fitted, self._formula, fitted.data["age"].values, fitted.data["age_width"].values
        )

    def _rates(self, fitted: Fitted, ages: Any) -> xr.DataArray:
        if ages is None:
            mx = fitted.label(self._observed_scale(fitted))
        else:
            mx = graduation.at_ages(fitted, self._curve_values(fitted, self._formula, ages), ages)
        if (unsound := ~((mx > 0) & (mx < 1e200))).any():
            raise DataError(
                "The fitted law gives no positive rate at age "
                f"{listing(mx['age'].values[unsound.any(('chain', 'draw'))])}. "
                "Ask for other ages and continue them with close, or use a constrained law."
            )
        return mx

    def _components(self, fitted: Fitted, ages: Floats) -> dict[str, xr.DataArray]:
        return {
            name: graduation.at_ages(fitted, self._curve_values(fitted, text, ages), ages)
            for name, text in self._terms.items()
        }


@dataclass(frozen=True, repr=False)
class MortalityLaw(LawModel):
    """A parametric law for the central death rate at age x, fitted to one year.

    Parameters
    ----------
    name : str
        "gompertz", "makeham", "oppermann", "thiele", "wittsteinbumsted", "perks", "weibull",
        "vandermaen", "beard", "heligmanpollard", "rogersplanck", "siler", "martinelle" or
        "thatcher"; or your own formula in `x`, whose other names are its parameters.
    constrained : bool
        Keep the parameters at or above 0 (Oppermann's B at or below; van der Maen's B is free).
    likelihood : {"poisson", "binomial", "negative_binomial", "lognormal"}
        With "mle", "lognormal" is least squares on log rates, weighted by the data's `weight`.
    priors : mapping
        Priors by parameter name. Searches for the optimum also start from them.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", year=2012, age=slice(40, 90))
    >>> fit = mpp.MortalityLaw("A + B * exp(C * x)").fit(data, method="mle")
    >>> round(fit.posterior["C"].item(), 2)
    0.1
    """

    name: str
    constrained: bool = True
    likelihood: str = "poisson"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError("A law is a name or a formula as text, such as 'B * exp(C * x)'.")
        bare = re.sub(r"[-_ ]", "", self.name).lower()
        if bare in LAWS:
            self._set(name=bare)
        elif not re.search(r"\bx\b", self.name):
            check_choice("Unless it is a formula in x, name", self.name, LAWS)
        names = formula.names_in(self._formula)
        formula.evaluate(self._formula, dict.fromkeys(names, np.float64(1)))
        reserved = {
            "age",
            "ages",
            "cell",
            "chain",
            "draw",
            "deaths",
            "log_mx",
            "dispersion",
            "sigma2",
        }
        if len(names) < 2 or reserved & set(names):
            raise ValueError(
                f"A formula needs parameters, named other than {listing(sorted(reserved), 20)}."
            )
        super().__post_init__()

    @property
    def _law(self) -> Law:
        if self.name in LAWS:
            return LAWS[self.name]
        names = [name for name in formula.names_in(self.name) if name != "x"]
        return Law(self.name, dict.fromkeys(names, around(0.02, 4)))

    @property
    def _title(self) -> str:
        return self.name.capitalize() if self.name in LAWS else "MortalityLaw"

    @property
    def _formula(self) -> str:
        return self._law.formula

    @property
    def _constrained(self) -> bool:
        return self.constrained

    @property
    def _defaults(self) -> dict[str, Prior]:
        return self._law.priors | ({} if self.constrained else self._law.signed)

    @property
    def _likelihood(self) -> likelihoods.Likelihood:
        return (
            likelihoods.LogVariance()
            if self.likelihood == "lognormal"
            else likelihoods.named(self.likelihood)
        )
