"""How each of the smooth-trend model's indexes moves in time.

    kappa[t] = level[t] + sigma_passing s[t] e[t]
    level[t] = level[t-1] + slope[t] + sigma_trend s[t] u[t]
    slope[t] = damping slope[t-1] + slope_ratio sigma_trend s[t] w[t]

e, u and w are standard normal, and s is the scale of the era. An index is centred on its
fitted years, so only contrasts between years are seen.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from ..._core.engine import Future
from ..._data.periods import middles, period_widths
from ..._numerics.dlm import square_roots
from ..._numerics.jit import Floats
from .bases import signed_alike

_RECENT_YEARS = 30


def era_scale(dates: Floats) -> Floats:
    """Return 1 for the latest 30 years, and 1 more for every 30 before them.

    Infections, wars and poor records made the past more volatile. At one scale throughout,
    a long history would widen every forecast.
    """
    return np.maximum((dates[-1] - dates) / _RECENT_YEARS, 1)


class Contrasts(NamedTuple):
    """Contrasts of an index that neither the trend nor the passing noise correlates.

    Contrast k is `of_index[k] @ kappa`, with the variance
    sigma_passing^2 + `trend_variance[k]` sigma_trend^2; and kappa is `contrasts @ to_index`.
    """

    trend_variance: Floats
    of_index: Floats
    to_index: Floats


@dataclass(frozen=True)
class Dynamics:
    """The process at the fitted `dates`, for periods so many years wide."""

    dates: Floats
    widths: Floats
    scales: Floats
    damping: float
    slope_ratio: float

    @classmethod
    def of(cls, data: xr.Dataset, damping: float, slope_ratio: float) -> "Dynamics":
        if "era_scale" in data:
            scales = data["era_scale"].values
            return cls(middles(data), period_widths(data), scales, damping, slope_ratio)
        # A fit in format 1 has one era, and takes every period as its first year.
        ones = np.ones(data.sizes["year"])
        return cls(data["year"].values, ones, ones, damping, slope_ratio)

    def trend_covariance(self, horizon: int = 0) -> Floats:
        """Return the covariance of the level for sigma_trend = 1, with so many further years."""
        dates = np.append(self.dates, self.dates[-1] + np.arange(1, horizon + 1))
        grid = dates[0] + np.arange(np.ceil(dates[-1] - dates[0]) + 1)
        scales = np.interp(grid, self.dates, self.scales)
        slope = np.tril(self.damping ** np.abs(grid[:, None] - grid)) * scales
        slope[:, 0] /= np.sqrt(1 - self.damping**2)  # It starts in its stationary state.
        steps = np.diag(scales**2) + self.slope_ratio**2 * slope @ slope.T
        level = steps.cumsum(axis=0).cumsum(axis=1)
        # The middle of a period may lie halfway between two years.
        between = np.maximum(1 - np.abs(dates[:, None] - grid), 0)
        return between @ level @ between.T

    @property
    def passing_variance(self) -> Floats:
        """The variance of each period's noise for sigma_passing = 1."""
        return self.scales**2 / self.widths

    @cached_property
    def contrasts(self) -> Contrasts:
        centred = linalg.helmert(self.dates.size)
        trend = centred @ self.trend_covariance() @ centred.T
        passing = (centred * self.passing_variance) @ centred.T
        variances, vectors = linalg.eigh(trend, passing)
        of_index = signed_alike(centred.T @ vectors[:, ::-1]).T
        to_index = np.ascontiguousarray(np.linalg.pinv(of_index).T)
        return Contrasts(variances[::-1].copy(), of_index, to_index)

    def continued(
        self, kappa: Floats, sigma_trend: Floats, sigma_passing: Floats, future: Future
    ) -> Floats:
        """Draw the future of (draw, index, year), given its past."""
        known, contrasts = self.dates.size, self.contrasts
        sigma_trend, sigma_passing = sigma_trend[:, None, None], sigma_passing[:, None, None]

        # Split each past contrast into its trend and its passing noise.
        share = contrasts.trend_variance / (
            contrasts.trend_variance + (sigma_passing / sigma_trend) ** 2
        )
        seen = kappa @ contrasts.of_index.T
        trend = share * seen + sigma_passing * np.sqrt(share) * future.shocks(*seen.shape)

        # Continue the trend, measured from its mean over the fitted years.
        whole = self.trend_covariance(future.horizon)
        ahead = np.hstack([np.full((future.horizon, known), -1 / known), np.eye(future.horizon)])
        shared = ahead @ whole[:, :known] @ contrasts.of_index.T
        gain = shared / contrasts.trend_variance
        root = square_roots(ahead @ whole @ ahead.T - gain @ shared.T)
        shape = (*kappa.shape[:2], future.horizon)
        level = trend @ gain.T + sigma_trend * future.shocks(*shape) @ root.T

        # Centring took the mean of the past noise out of the index, so the future lacks it too.
        with_mean = contrasts.of_index @ self.passing_variance / known
        unexplained = self.passing_variance.sum() / known**2 - with_mean @ with_mean
        past_mean = ((seen - trend) @ with_mean)[..., None]
        past_mean += sigma_passing * np.sqrt(unexplained) * future.shocks(*shape[:2], 1)
        return level + sigma_passing * future.shocks(*shape) - past_mean
