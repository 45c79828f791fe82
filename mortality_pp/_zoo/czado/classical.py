"""The classical fit: it is the "mle" estimate, and gives the priors their constants."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._core import likelihoods
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.space import Space
from ..._surface.classical import Maximiser
from ..._surface.constraints import Constraint
from ..._surface.design import Design
from ..._surface.problem import SurfaceProblem
from ..._surface.setup import Setup
from ..._surface.terms import Terms, prepare

_LARGEST_RHO = 0.99  # Keeps the estimate inside (-1, 1), where a chain can start.
_LEAST_VARIANCE = 1e-12  # Keeps the priors defined on data that the model fits exactly.


def _trend_of(kappa: Floats, years: Floats) -> tuple[Floats, Floats]:
    """Regress kappa on the year; return the intercept and slope, and their covariance."""
    slope_first, covariance = np.polyfit(years, kappa, 1, cov=True)
    return slope_first[::-1], covariance[::-1, ::-1]


def _autoregression(gap: Floats) -> Draws:
    """Fit gap[t] = rho gap[t-1] + shock by least squares."""
    earlier, later = gap[:-1], gap[1:]
    rho = later @ earlier / (earlier @ earlier + np.finfo(float).tiny)
    rho = np.clip(rho, -_LARGEST_RHO, _LARGEST_RHO)
    return {"rho": rho, "sigma2_kappa": np.mean((later - rho * earlier) ** 2) + _LEAST_VARIANCE}


@dataclass(frozen=True)
class ClassicalFit:
    """Poisson Lee-Carter by maximum likelihood, then kappa's process by least squares.

    `mode` joins alpha, beta and kappa at the posterior mode of `LeeCarter`. `space` holds those
    that satisfy the constraints, in coordinates that are whitened there.
    """

    estimate: Draws
    gamma_covariance: Floats
    converged: bool
    design: Design
    mode: Floats
    space: Space

    def on_bounds(self) -> dict[str, str]:
        """Describe each parameter whose estimate lies on a bound."""
        found = {}
        if abs(rho := self.estimate["rho"]) == _LARGEST_RHO:
            found["rho"] = f"is held at {rho:g}, since kappa does not return to its trend"
        for name in ("sigma2_kappa", "sigma2_beta"):
            if self.estimate[name] < 2 * _LEAST_VARIANCE:
                found[name] = "is 0"
        return found

    @classmethod
    def of(cls, data: xr.Dataset) -> "ClassicalFit":
        terms = Terms(likelihood=likelihoods.Poisson())
        setup = Setup.of(terms, prepare(terms, data, "LeeCarter"), [Constraint("beta", value=1)])
        design = setup.design
        # LeeCarter's values end with a drift, which this model does not have.
        lee_carter = SurfaceProblem(setup, {})
        mode = lee_carter.values[: design.size]
        space = Space(
            centre=lee_carter.space.centre[: design.size],
            pieces=lee_carter.space.pieces[: len(design.blocks)],
        )

        maximiser = Maximiser(setup)
        best, _ = maximiser.search()
        converged = best.converged and not maximiser.vanishing(design.cells, best.values).any()
        if converged:
            found, _ = maximiser.parameters(best.values, np.zeros(0))
        else:  # Thin data may have no maximum.
            found = {block.name: mode[block.span] for block in design.blocks}

        years = data["year"].values
        gamma, gamma_covariance = _trend_of(found["kappa"], years)
        estimate: Draws = {
            "alpha": found["alpha"],
            "beta": found["beta"],
            "kappa": found["kappa"],
            "gamma": gamma,
            "sigma2_beta": np.asarray(found["beta"].var(ddof=1) + _LEAST_VARIANCE),
            **_autoregression(found["kappa"] - gamma[0] - gamma[1] * years),
        }
        return cls(
            estimate=estimate,
            gamma_covariance=gamma_covariance,
            converged=converged,
            design=design,
            mode=mode,
            space=space,
        )
