"""Whether the chains of a fit can be trusted."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import listing
from .._numerics.diagnostics import rhat_and_ess

HIGHEST_RHAT, LOWEST_ESS = 1.01, 400
_MOST_DIVERGENT = 0.01


class Convergence(NamedTuple):
    rhat: float
    ess: float
    divergent: float
    failing: list[str]
    explored: bool = True

    @property
    def ok(self) -> bool:
        return self.explored and not self.failing and self.divergent <= _MOST_DIVERGENT

    def complaint(self, advice: str) -> str:
        problems = []
        if self.failing:
            problems.append(
                f"The chains have not converged for {listing(self.failing, 12)}: R-hat is up to "
                f"{self.rhat:.3f} (at most {HIGHEST_RHAT} is wanted) and bulk ESS down to "
                f"{self.ess:.0f} (at least {LOWEST_ESS})."
            )
        if not self.explored:
            problems.append(
                "The posterior reaches further along a ridge than the chains could follow."
            )
        if self.divergent > _MOST_DIVERGENT:
            problems.append(f"{self.divergent:.0%} of the draws met a divergence.")
        return " ".join([*problems, f"Try more draws and tune, {advice}."])


def check(posterior: xr.Dataset, stats: xr.Dataset) -> Convergence:
    """Diagnose every parameter that is not held fixed."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    divergent = float(stats["diverging"].values.mean()) if "diverging" in stats else 0.0
    if draws < 8:
        return Convergence(np.nan, np.nan, divergent, list(map(str, posterior.data_vars)))
    rhats, sizes, failing = [], [], []
    for name, variable in posterior.items():
        values = variable.values.reshape(chains, draws, -1)
        span = np.ptp(values, axis=(0, 1))
        moving = ~(span <= 1e-10 * np.abs(values[0, 0]).max())
        if moving.any():
            rhat, ess = rhat_and_ess(values if moving.all() else values[..., moving])
            rhats.append(rhat.max())
            sizes.append(ess.min())
            if not (rhat.max() <= HIGHEST_RHAT and ess.min() >= LOWEST_ESS):
                failing.append(str(name))
    if not rhats:
        return Convergence(np.inf, 0.0, divergent, list(map(str, posterior.data_vars)))
    return Convergence(float(np.max(rhats)), float(np.min(sizes)), divergent, failing)
