"""From the populations' parameters to their rates, in the past and in the future."""

import numpy as np
import xarray as xr

from ..._core.engine import Fitted, Future
from ..._core.grid import coming_years, whole_offset
from ..._numerics.jit import Floats
from ..._surface.continuation import continued, past_indexes
from ..._surface.labelling import numbered_draws
from .design import JointTerms


def _predictor(fitted: Fitted, indexes: dict[str, Floats]) -> Floats:
    """Return (draw, age, year, keys) without the offset, from indexes as (draw, series, year)."""
    ages, _, *key_shape = fitted.data["weight"].shape
    # Each of these is (draw, age, year, population), with a size of 1 where it does not vary.
    alpha = numbered_draws(fitted, "alpha").mT[:, :, None]
    beta = numbered_draws(fitted, "beta").reshape(fitted.count, -1, ages).mT[:, :, None]
    kappa = indexes["kappa"].mT[:, None]
    eta = np.multiply(beta, kappa, order="C")
    eta += alpha
    if "K" in indexes:
        eta += (fitted.draws("B")[..., None] * indexes["K"])[..., None]
    return eta.reshape(*eta.shape[:3], *key_shape)


def rates(terms: JointTerms, fitted: Fitted) -> xr.DataArray:
    eta = _predictor(fitted, past_indexes(fitted, terms.dynamics))
    if "offset" in fitted.data:
        eta += fitted.data["offset"].values
    return fitted.label(terms.likelihood.to_rate(eta))


def forecast(terms: JointTerms, fitted: Fitted, future: Future) -> xr.DataArray:
    coming = coming_years(fitted.data["year"].values, future.horizon)
    wanted = slice(-future.past - coming.size, None)
    whole = continued(fitted, terms.dynamics, future, coming)
    eta = _predictor(fitted, {name: values[..., wanted] for name, values in whole.items()})
    eta += whole_offset(fitted.data, future.offset, future.past, coming)
    years = np.append(fitted.data["year"].values, coming)[wanted]
    return fitted.label(terms.likelihood.to_rate(eta), year=years)


def indexes(terms: JointTerms, fitted: Fitted, future: Future) -> xr.Dataset:
    coming = coming_years(fitted.data["year"].values, future.horizon)
    years = np.append(fitted.data["year"].values, coming)
    labelled = {}
    for name, values in continued(fitted, terms.dynamics, future, coming).items():
        like = fitted.posterior[name].reindex(year=years)
        labelled[name] = like.copy(data=values.mT.reshape(like.shape))
    return xr.Dataset(labelled)
