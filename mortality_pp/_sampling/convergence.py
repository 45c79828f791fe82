"""Whether the chains of a fit can be trusted."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import listing
from .._numerics.diagnostics import rhat_and_ess
from .._numerics.jit import Floats

HIGHEST_RHAT = 1.01
LOWEST_ESS = 400
_MOST_DIVERGENT = 0.01
_FEWEST_DRAWS = 8
_MOST_NAMES = 12
# Draws that differ by less than this share of a parameter's size are one fixed value.
_ROUNDING = 1e-10


class Convergence(NamedTuple):
    """The worst R-hat and bulk ESS, the share of divergent draws, and the parameters that fail.

    `explored` is False if the sampler knows that all its chains may have missed a region.
    """

    rhat: float
    ess: float
    divergent: float
    failing: list[str]
    explored: bool = True

    @property
    def ok(self) -> bool:
        return self.explored and not self.failing and self.divergent <= _MOST_DIVERGENT

    def complaint(self, advice: str) -> str:
        """Say what is wrong, and end with the model's own `advice`."""
        problems = []
        if self.failing:
            names = listing(self.failing, _MOST_NAMES)
            problems.append(
                f"The chains have not converged for {names}: R-hat is up to "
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


def _moving_entries(values: Floats) -> Floats:
    """Drop from (chain, draw, entry) the entries that are held fixed. Those with NaN stay."""
    fixed = np.ptp(values, axis=(0, 1)) <= _ROUNDING * np.abs(values[0, 0]).max()
    return values[..., ~fixed] if fixed.any() else values


def check(posterior: xr.Dataset, stats: xr.Dataset) -> Convergence:
    """Diagnose every parameter that is not held fixed."""
    chains = posterior.sizes["chain"]
    draws = posterior.sizes["draw"]
    names = [str(name) for name in posterior.data_vars]
    divergent = float(stats["diverging"].values.mean()) if "diverging" in stats else 0.0
    if draws < _FEWEST_DRAWS:
        return Convergence(rhat=np.nan, ess=np.nan, divergent=divergent, failing=names)

    rhats = []
    sizes = []
    failing = []
    for name in names:
        moving = _moving_entries(posterior[name].values.reshape(chains, draws, -1))
        if moving.size == 0:
            continue
        rhat, ess = rhat_and_ess(moving)
        rhats.append(rhat.max())
        sizes.append(ess.min())
        if not (rhat.max() <= HIGHEST_RHAT and ess.min() >= LOWEST_ESS):
            failing.append(name)
    if not rhats:  # The chains never moved at all.
        return Convergence(rhat=np.inf, ess=0.0, divergent=divergent, failing=names)
    return Convergence(float(np.max(rhats)), float(np.min(sizes)), divergent, failing)
