"""How well a fit matches its data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import Fit, set_group
from .._core.cellwise import Centre, cell_log_likelihoods, cell_replicates
from .._core.engine import Fitted, Seed
from .._data.dataset import keys_of
from .._data.limits import check_result_size
from .._errors import DataError, check_choice


def _errors(centre: Centre) -> pd.DataFrame:
    """Return each used cell's terms of the measures of error."""
    observed, rates = centre.observed, centre.rates
    with np.errstate(divide="ignore", invalid="ignore"):
        positive = np.where(observed > 0, observed, np.nan)
        terms = {"rmse": (observed - rates) ** 2, "rmse_log": np.log(positive / rates) ** 2}
        return pd.DataFrame(
            {"deviance": centre.deviances, **terms, "mape": np.abs(1 - rates / positive)}
        )


def _measures(errors: Any) -> dict[str, Any]:
    roots = {name: errors[name].mean() ** 0.5 for name in ("rmse", "rmse_log")}
    counts = {"deviance": errors["deviance"].sum(), "nobs": errors["deviance"].count()}
    return {**counts, **roots, "mape": errors["mape"].mean()}


def goodness_of_fit(fit: Fit, by: str | None = None) -> pd.Series | pd.DataFrame:
    """Measure a fit, at its estimate or at the posterior mean of its predictor.

    Parameters
    ----------
    fit
    by : str, optional
        A dimension of the data, such as "age": give the errors for each of its values.

    Returns
    -------
    pandas.Series, or a DataFrame with `by`
        `loglik`; `deviance`, which counts cells with no deaths and is the residual sum of
        squares of a lognormal model; `npar`, the identified parameters of the rates and
        the likelihood; `nobs`; `aic`; `bic`; `rmse` of the rates and `rmse_log` of their
        logarithms; `mape`, as a fraction. Posteriors add `dic` and its penalty `p_dic`.

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.goodness_of_fit(fit)[["npar", "nobs"]].tolist()
    [237.0, 3900.0]
    """
    fitted = Fitted.of(fit)
    centre = Centre.of(fitted)
    errors = _errors(centre)
    if by is not None:
        check_choice("by", by, fitted.data["weight"].dims)
        labels = centre.cells.labelled(centre.rates)[by].values
        return pd.DataFrame(_measures(errors.groupby(pd.Index(labels, name=by))))
    own = fitted.own_observed
    loglik, mean_loglik = fitted.model._log_likelihoods(fitted) or (
        own.central_log_likelihood(fitted) if own else centre.log_likelihood,
        sum(part.sum() for part in cell_log_likelihoods(fitted)) / fitted.count,
    )
    measures, npar = _measures(errors), fitted.model._parameter_count(fitted)
    nobs = measures.pop("nobs")
    result = {"loglik": loglik, "deviance": measures.pop("deviance"), "npar": npar, "nobs": nobs}
    result |= {"aic": 2 * npar - 2 * loglik, "bic": np.log(nobs) * npar - 2 * loglik, **measures}
    if fitted.is_posterior:
        penalty = 2 * (loglik - mean_loglik)
        result |= {"dic": 2 * penalty - 2 * loglik, "p_dic": penalty}
    return pd.Series(result, dtype=float, name=type(fitted.model._spec).__name__)


def residuals(fit: Fit, kind: str = "deviance") -> xr.DataArray:
    """Compute residuals, at the estimate or at the posterior mean of the predictor.

    Parameters
    ----------
    fit
    kind : {"deviance", "standardised", "sign"}
        Deviance residuals, scaled by the deviance per degree of freedom; residuals of log
        rates over their sd in each population (affine models whiten theirs, as their
        card says); or 1 where the observation is above the fit and else 0.

    Returns
    -------
    xarray.DataArray
        On the grid of the data, with NaN in cells of no weight.

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.residuals(fit).dims
    ('age', 'year')
    """
    check_choice("kind", kind, ("deviance", "standardised", "sign"))
    fitted = Fitted.of(fit)
    centre, grid = Centre.of(fitted), fitted.data["weight"].rename("residual")
    cells = centre.cells
    if kind == "standardised":
        if (own := fitted.model._standardised_residuals(fitted)) is not None:
            return grid.copy(data=own)
        gaps = np.log(np.where(centre.observed > 0, centre.observed, np.nan) / centre.rates)
        result = grid.copy(data=cells.on_grid(gaps, np.nan))
        return result / result.std([dim for dim in grid.dims if dim not in keys_of(grid)], ddof=1)
    if kind == "sign":
        return grid.copy(data=cells.on_grid((cells.response > centre.mean) * 1.0, np.nan))
    freedom = cells.response.size - fitted.model._parameter_count(fitted)
    freedom += cells.likelihood.dispersion_name is not None
    total = centre.deviances.sum()
    scale = total / freedom if freedom >= 1 and total > 0 else 1.0
    values = np.sign(cells.response - centre.mean) * np.sqrt(centre.deviances / scale)
    return grid.copy(data=cells.on_grid(values, np.nan))


def _add_group(fit: Fit, fitted: Fitted, name: str, parts: Any) -> Fit:
    check_result_size(fitted.count, fitted.observations.response.size)
    values, first = np.empty((fitted.count, fitted.observations.response.size)), 0
    for part in parts:
        values[first : first + len(part)], first = part, first + len(part)
    labels = {dim: fitted.posterior[dim].values for dim in ("chain", "draw")}
    group = fitted.by_cell(values.reshape(*map(len, labels.values()), -1))
    set_group(fit, name, group.assign_coords(labels))
    return fit


def log_likelihood(fit: Fit) -> Fit:
    """Add the group `log_likelihood`, which ``arviz.loo`` and ``arviz.compare`` need.

    Parameters
    ----------
    fit

    Returns
    -------
    fit
        The same object. The group has one `cell` for each observation with weight.

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.log_likelihood(fit).log_likelihood["deaths"].shape
    (1, 1, 3900)
    """
    fitted = Fitted.of(fit)
    return _add_group(fit, fitted, "log_likelihood", cell_log_likelihoods(fitted))


def posterior_predictive(fit: Fit, random_seed: Seed = None) -> Fit:
    """Add the group `posterior_predictive`: each draw's replicate of the observations.

    Parameters
    ----------
    fit
    random_seed : int, optional

    Returns
    -------
    fit
        The same object.

    Examples
    --------
    >>> fit = mpp.LeeCarter().fit(mpp.datasets.denmark().sel(sex="male"), method="mle")
    >>> mpp.posterior_predictive(fit, random_seed=1).posterior_predictive["deaths"].dims
    ('chain', 'draw', 'cell')
    """
    fitted, rng = Fitted.of(fit), np.random.default_rng(random_seed)
    return _add_group(fit, fitted, "posterior_predictive", cell_replicates(fitted, rng))


def _difference(first: Fitted, second: Fitted) -> str | None:
    ours, theirs = first.observations, second.observations
    if first.own_observed or second.own_observed:
        alike = first.observed_values.shape != second.observed_values.shape or np.allclose(
            first.observed_values, second.observed_values, rtol=1e-10, atol=0
        )
    else:
        alike = ours.likelihood.same_measure(theirs.likelihood)
    if not alike:
        return "their likelihoods are of different quantities"
    left, right = (cells.labelled(cells.response) for cells in (ours, theirs))
    if not left.coords.to_dataset().equals(right.coords.to_dataset()):
        return "they use different cells"
    pairs = [(first.observed_values, second.observed_values), (ours.weight, theirs.weight)]
    if ours.likelihood.response_name == theirs.likelihood.response_name == "deaths":
        pairs.append(
            (first.data["exposure"].values[ours.used], second.data["exposure"].values[theirs.used])
        )
    same = all(np.allclose(*pair, rtol=1e-10, atol=0) for pair in pairs)
    return None if same else "their cells hold different data or weights"


def named(things: Any, title: Any) -> dict[str, Any]:
    """Return things by name; those without one are called by `title`, and numbered if need be."""
    if (
        isinstance(things, Mapping)
        and not isinstance(things, xr.DataTree)
        and not hasattr(things, "posterior")
    ):
        return dict(things)
    items = list(things) if isinstance(things, list | tuple) else [things]
    names = [title(item) for item in items]
    numbered = [
        f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]
    return dict(zip(numbered, items, strict=True))


def model_name(fit: Fit) -> str:
    return Fitted.of(fit).model._title


def compare(fits: Mapping[str, Fit] | Sequence[Fit], criterion: str | None = None) -> pd.DataFrame:
    """Rank fits of the same cells by an information criterion.

    Parameters
    ----------
    fits : mapping or list of fits
    criterion : {"aic", "bic", "dic"}, optional
        By default "dic" if all are posteriors, else "bic".

    Returns
    -------
    pandas.DataFrame
        `goodness_of_fit` for each, best first, with `delta`, its distance from the best.

    Raises
    ------
    DataError
        If the fits differ in their cells, data or weights.

    Examples
    --------
    >>> data = mpp.datasets.denmark().sel(sex="male", age=slice(55, 89))
    >>> fits = [model(clip=3).fit(data, method="mle") for model in (mpp.CBD, mpp.M6)]
    >>> mpp.compare(fits).index.tolist()
    ['M6', 'CBD']
    """
    fits = named(fits, model_name)
    if not fits:
        raise ValueError("compare needs at least one fit.")
    opened = {name: Fitted.of(fit) for name, fit in fits.items()}
    first, *others = opened
    for name in others:
        if reason := _difference(opened[first], opened[name]):
            raise DataError(
                f"{first} and {name} cannot be compared: {reason}. Fit both to the same "
                "ages, years, clip and kind of likelihood, or compare them by backtest."
            )
    posteriors = all(fitted.is_posterior for fitted in opened.values())
    criterion = criterion or ("dic" if posteriors else "bic")
    check_choice("For these fits, criterion", criterion, ("aic", "bic", "dic")[: 2 + posteriors])
    table = pd.DataFrame({name: goodness_of_fit(fit) for name, fit in fits.items()}).T
    table = table.sort_values(criterion).rename_axis("model")
    return table.assign(delta=table[criterion] - table[criterion].min())
