"""Telling the user when a bound, and not the data, decides a parameter."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import xarray as xr

from ..._core.graduation import CLEAR_GAIN
from ..._errors import FitWarning, listing, warn
from .classical import LawLikelihood, Pressure, Values
from .problem import LawProblem

# A posterior is near a bound if its mean is within so many sds of it.
_NEAR = 3
# The prior that a warning suggests has an sd of so many times the value that the data want.
_SUGGESTED_WIDTH = 3


def _on_bounds(pressures: list[Pressure]) -> str:
    return listing((f"{each.name} at {each.bound:.3g}" for each in pressures), 20)


def _what_is_lost(pressure: Pressure) -> str:
    return (
        f"With {pressure.name} = {pressure.wanted:.3g} the log-likelihood would be higher by "
        f"{pressure.gain:,.1f}."
    )


def _wider_prior(pressure: Pressure) -> str:
    sigma = _SUGGESTED_WIDTH * abs(pressure.wanted)
    return f"priors={{{pressure.name!r}: Prior('Normal', mu=0, sigma={sigma:.1g})}}"


def check_start(
    likelihood: LawLikelihood, start: Mapping[str, object], dispersion: str | None, remedy: str
) -> dict[str, float]:
    """Return the user's start as numbers, and warn of any that a bound will move."""
    numbers = {}
    for name, value in start.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"The start of {name} must be a finite number, not {value!r}.")
        if name == dispersion and value <= 0:
            raise ValueError(f"The start of {name} must be positive, not {value!r}.")
        numbers[name] = float(value)
    if outside := likelihood.outside(numbers):
        moves = (f"{name} from {numbers[name]:g} to {bound:g}" for name, bound in outside.items())
        advice = "" if set(outside) == {dispersion} else f" {remedy}"
        warn(f"start is out of bounds, which moves {listing(moves, 20)}.{advice}", FitWarning)
    return numbers


def review_estimate(
    likelihood: LawLikelihood, estimate: Values, dispersion: str | None, remedy: str
) -> list[str]:
    """Warn of every estimate that lies on a bound, and return their names."""
    pressures = likelihood.pressures(estimate)
    if of_law := [each for each in pressures if each.name != dispersion]:
        message = f"The estimate lies on a bound: {_on_bounds(of_law)}."
        if of_law[0].gain > CLEAR_GAIN:
            message += f" {_what_is_lost(of_law[0])} {remedy}"
        else:
            message += " Going past it would gain little, so a simpler law may fit as well."
        warn(message, FitWarning)
    if len(of_law) < len(pressures):
        cause = (
            "the deaths vary no more than Poisson counts, so likelihood='poisson' fits as well"
            if dispersion == "dispersion"
            else "the law fits these rates exactly"
        )
        warn(f"The estimate of {dispersion} lies on its bound: {cause}.", FitWarning)
    return [each.name for each in pressures]


def _is_near(draws: xr.DataArray, pressure: Pressure) -> bool:
    """Say whether draws are near the bound: in their own sds, or beside the data's pull."""
    distance = np.abs(draws.values - pressure.bound)
    return distance.mean() < max(_NEAR * distance.std(), abs(pressure.wanted - pressure.bound))


def review_posterior(problem: LawProblem, posterior: xr.Dataset) -> list[str]:
    """Warn if the data clearly want parameters beyond their priors' range, and name those."""
    likelihood = LawLikelihood(problem, constrained=True)
    top = likelihood.top_near({name: float(value) for name, value in problem.start().items()})
    pressed = [
        each
        for each in likelihood.pressures(top)
        if each.name in problem.law_names
        and each.gain > CLEAR_GAIN
        and _is_near(posterior[each.name], each)
    ]
    if pressed:
        warn(
            f"The posterior is pressed against a bound of its prior: {_on_bounds(pressed)}. "
            f"{_what_is_lost(pressed[0])} To allow that, give {_wider_prior(pressed[0])}.",
            FitWarning,
        )
    return [each.name for each in pressed]
