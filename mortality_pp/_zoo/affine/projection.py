"""From an affine fit to rates, forecasts and residuals."""

from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from ..._core.engine import Fitted, Future
from ..._data.dataset import time_of
from ..._errors import FitWarning, warn
from ..._numerics.dlm import square_roots
from ..._numerics.jit import Floats
from . import kalman
from .loadings import System, observation
from .panel import panel_of
from .structure import Structure, stacked


class Projection:
    """A fit's draws as systems. States are (draw, factor, cohort)."""

    def __init__(self, structure: Structure, fitted: Fitted):
        self._fitted, self._square_root = fitted, structure.square_root
        parameters = {name: fitted.draws(name) for name in structure.layout().dims}
        self.systems = structure.systems(parameters, fitted.data["age"].values[0])
        self.states = fitted.draws("X")

    @cached_property
    def _all(self) -> System:
        return stacked(self.systems)

    def equation(self, averaged: bool, count: int | None = None) -> list[Floats]:
        """Return each draw's a, b and noise variance."""
        each = (
            observation(system, count or self._fitted.data.sizes["age"], averaged)
            for system in self.systems
        )
        return [np.array(part) for part in zip(*each, strict=True)]

    def surface(self, states: Floats, averaged: bool = False, count: int | None = None) -> Floats:
        a, b, _ = self.equation(averaged, count)
        result = b @ states
        result += a[..., None]
        return result

    def _covariance(self, years: float) -> Floats:
        """Return the covariance that a Gaussian state gains in so many years."""
        kappa, Sigma = self._all.kappa, self._all.Sigma
        return (
            Sigma @ Sigma.mT * years * special.exprel(-(kappa[..., None] + kappa[:, None]) * years)
        )

    def whole_states(self, future: Future) -> xr.DataArray:
        s, path = self._all, list(np.moveaxis(self.states, -1, 0))
        decay, covariance = np.exp(-s.kappa), self._covariance(1)
        sd = np.sqrt(covariance.diagonal(axis1=1, axis2=2)) + 1e-150
        root = square_roots(covariance / sd[..., None] / sd[:, None])
        for _ in range(future.horizon):
            if self._square_root and not future.central:
                variance = s.Sigma.diagonal(axis1=1, axis2=2) ** 2
                unit = variance * special.exprel(-s.kappa) / 4
                path.append(
                    unit
                    * future.rng.noncentral_chisquare(
                        4 * s.kappa * s.theta / variance + 1e-300, decay * path[-1] / unit
                    )
                )
            else:
                path.append(
                    s.theta
                    + decay * (path[-1] - s.theta)
                    + sd * (root @ future.shocks(*sd.shape, 1))[..., 0]
                )
        time = time_of(self._fitted.data)
        past = self._fitted.posterior["X"]
        whole = past.reindex({time: past[time].values[0] + np.arange(len(path))})
        return whole.copy(data=np.stack(path, -1).reshape(whole.shape))

    def probability_negative(self, horizon: int, averaged: bool) -> Floats:
        """Return the chance, by age, that the observation without its noise is below 0."""
        a, b, _ = self.equation(averaged)
        if self._square_root:
            return np.zeros(a.shape[1])
        mean = (
            a + (b @ (np.exp(-self._all.kappa * horizon) * self.states[..., -1])[..., None])[..., 0]
        )
        return special.ndtr(-mean / np.sqrt((b @ self._covariance(horizon) * b).sum(axis=-1))).mean(
            axis=0
        )

    def standardised_residuals(self) -> Floats:
        """Whiten each cohort's mean residuals by the symmetric root of H + b R b'."""
        panel, s = panel_of(self._fitted.observations), self._all
        a, b, noise = self.equation(panel.averaged)
        errors, result = (
            panel.y - (a[..., None] + b @ self.states).mean(axis=0).T,
            np.full(panel.y.shape, np.nan),
        )
        for t, (error, weight) in enumerate(zip(errors, panel.weight, strict=True)):
            step = self._covariance(1)
            if self._square_root:
                level = s.theta * -np.expm1(-s.kappa) / 2 + np.exp(-s.kappa) * self.states[..., t]
                step = s.Sigma**2 * (special.exprel(-s.kappa) * level)[..., None]
            seen = weight > 0
            shared = np.tensordot(b[:, seen] @ step, b[:, seen], ((0, 2), (0, 2))) / len(b)
            values, vectors = np.linalg.eigh(
                shared + np.diag(noise.mean(axis=0)[seen] / weight[seen])
            )
            result[t, seen] = vectors @ (error[seen] @ vectors / np.sqrt(values))
        return result.T

    def log_likelihoods(self) -> Floats:
        panel, starts = (
            panel_of(self._fitted.observations),
            np.array(self._fitted.draws("x0"), order="C"),
        )
        known, smooth = np.full(starts.shape[1], kalman.KNOWN_VARIANCE), self._fitted.is_posterior
        runs = (
            kalman.run(system, panel, x0, known, smooth, False, kalman.IGNORE, panel.y)
            for system, x0 in zip(self.systems, starts, strict=True)
        )
        return np.array(list(map(kalman.log_likelihood, runs)))


def report_negative(mx: xr.DataArray) -> None:
    """Say how many rates are negative; they stay as they are."""
    if share := float((mx.values < 0).mean()):
        warn(
            f"{100 * share:.2g}% of these rates are negative, as a Gaussian affine model "
            "allows. They are kept, so survival "
            "can rise with age. See probability_negative; CIR has no negative rates.",
            FitWarning,
        )
