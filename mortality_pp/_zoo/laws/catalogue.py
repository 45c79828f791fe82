"""The named laws: a formula for the central rate at age x, and its priors."""

import math
from typing import NamedTuple

from ..._core.priors import Prior


class Law(NamedTuple):
    """The `priors` give the order of the parameters, and their signs in the constrained form.

    `signed` replaces the priors of those that may change sign in the unconstrained form.
    """

    formula: str
    priors: dict[str, Prior]
    signed: dict[str, Prior] = {}  # noqa: RUF012


def around(median: float, log_sd: float) -> Prior:
    return Prior("LogNormal", mu=math.log(median), sigma=log_sd)


def normal(mean: float, sd: float) -> Prior:
    return Prior("Normal", mu=mean, sigma=sd)


_CONSTANT, _SIGNED_CONSTANT = around(3e-4, 2), normal(0, 0.005)
_LEVEL, _SLOPE, _FACTOR = around(3e-5, 2), around(0.1, 0.4), around(1.1, 0.04)
_BRAKE, _SIGNED_BRAKE = around(2e-5, 2), normal(0, 2e-4)
_INFANT, _FALL, _HUMP = around(0.008, 1.5), around(1.5, 0.8), around(5e-4, 1.2)

# The least positive age stands for age 0, where a logarithm or a power needs one.
CHILDHOOD = "A**((x + B)**C)"
HUMP = "D*exp(-E*log(max(x, 1e-100)/F)**2)"

LAWS = {
    "gompertz": Law("B*exp(C*x)", {"B": _LEVEL, "C": _SLOPE}, {"C": normal(0.1, 0.1)}),
    "makeham": Law(
        "A + B*exp(C*x)", {"A": _CONSTANT, "B": _LEVEL, "C": _SLOPE}, {"A": _SIGNED_CONSTANT}
    ),
    "oppermann": Law(
        "A/sqrt(x + 1) + B + C*sqrt(x + 1)",
        {
            "A": _INFANT,
            "B": Prior("TruncatedNormal", mu=0, sigma=0.05, lower=-math.inf, upper=0),
            "C": around(5e-4, 2),
        },
        {"A": normal(0, 0.1), "B": normal(0, 0.05), "C": normal(0, 0.01)},
    ),
    "thiele": Law(
        "A1*exp(-B1*x) + A2*exp(-B2*(x - C)**2/2) + A3*exp(B3*x)",
        {
            "A1": _INFANT,
            "B1": _FALL,
            "A2": _HUMP,
            "B2": around(0.03, 1),
            "C": around(24, 0.25),
            "A3": _LEVEL,
            "B3": _SLOPE,
        },
    ),
    "wittsteinbumsted": Law(
        "A**(-(B*max(x, 1e-100))**N)/B + A**(-(M - x)**N)",
        {
            "A": around(1.3, 0.3),
            "B": around(100, 1.5),
            "M": around(115, 0.15),
            "N": around(0.8, 0.4),
        },
    ),
    "perks": Law(
        "(A + B*C**x)/(1 + D*C**x)",
        {"A": _CONSTANT, "B": _LEVEL, "C": _FACTOR, "D": _BRAKE},
        {"A": _SIGNED_CONSTANT, "D": _SIGNED_BRAKE},
    ),
    "weibull": Law("B*x**C", {"B": around(1e-15, 12), "C": around(7, 0.5)}),
    "vandermaen": Law(
        "A + B*x + C*x**2 + I/(N - x)",
        {
            "A": around(0.5, 1.5),
            "B": normal(0, 0.05),
            "C": around(1e-4, 1.5),
            "I": around(10, 1.5),
            "N": around(135, 0.15),
        },
        {"A": normal(0, 3), "C": normal(0, 1e-3)},
    ),
    "beard": Law(
        "A*exp(C*x)/(1 + B*exp(C*x))", {"A": _LEVEL, "B": _BRAKE, "C": _SLOPE}, {"B": _SIGNED_BRAKE}
    ),
    "heligmanpollard": Law(
        f"{CHILDHOOD} + {HUMP} + G*H**x/(1 + G*H**x)",
        {
            "A": around(1e-3, 1.5),
            "B": around(0.03, 1.5),
            "C": around(0.12, 0.5),
            "D": _HUMP,
            "E": around(8, 0.8),
            "F": around(23, 0.25),
            "G": _LEVEL,
            "H": _FACTOR,
        },
    ),
    "rogersplanck": Law(
        "A0 + A1*exp(-A*x) + A2*exp(-B*(x - U) - exp(-C*(x - U))) + A3*exp(D*x)",
        {
            "A0": around(1e-4, 1.5),
            "A1": _INFANT,
            "A2": around(1e-3, 1.2),
            "A3": _LEVEL,
            "A": _FALL,
            "B": around(0.08, 1),
            "C": around(0.35, 0.6),
            "D": _SLOPE,
            "U": around(19, 0.2),
        },
        {"A0": _SIGNED_CONSTANT, "B": normal(0.08, 0.1)},
    ),
    "siler": Law(
        "A1*exp(-B1*x) + A2 + A3*exp(B3*x)",
        {"A1": _INFANT, "B1": _FALL, "A2": _CONSTANT, "A3": _LEVEL, "B3": _SLOPE},
        {"A2": _SIGNED_CONSTANT},
    ),
    "martinelle": Law(
        "(A + B*exp(C*x))/(1 + D*exp(C*x)) + E*exp(C*x)",
        {"A": _CONSTANT, "B": _LEVEL, "C": _SLOPE, "D": around(1e-4, 2), "E": around(5e-6, 2)},
        {"A": _SIGNED_CONSTANT, "B": normal(0, 2e-4)},
    ),
    "thatcher": Law(
        "A + B*exp(C*x)/(1 + D*exp(C*x))",
        {"A": _CONSTANT, "B": _LEVEL, "C": _SLOPE, "D": _BRAKE},
        {"A": _SIGNED_CONSTANT, "D": _SIGNED_BRAKE},
    ),
}
