"""A classical estimate as a fit of one draw, which says where a bound holds it back."""

from collections.abc import Collection, Mapping

from .._errors import FitWarning, warn
from .._sampling.drivers import Draws
from .problem import Estimate, Layout


def note_bounds(estimate: Estimate, names: Collection[str]) -> None:
    """Store which parameters a bound holds back, since a warning is not saved with a fit."""
    if names:
        estimate.attrs["on_bounds"] = ", ".join(names)


def point_estimate(
    layout: Layout, values: Draws, *, converged: bool, on_bounds: Mapping[str, str]
) -> Estimate:
    """Label the estimate. `on_bounds` ends a sentence about each parameter that is on one."""
    estimate = Estimate(layout.label(values, 1), attrs={"converged": int(converged)})
    if on_bounds:
        findings = "; ".join(f"{name} {where}" for name, where in on_bounds.items())
        warn(
            f"The estimate lies on a bound: {findings}. method='mcmc' averages over the values "
            "that the bounds allow.",
            FitWarning,
        )
    note_bounds(estimate, on_bounds)
    return estimate
