"""Time-series models for period and cohort indexes."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from .._errors import check_count
from .._numerics.jit import Floats
from .spec import Spec

_HIGHEST_ORDER = 10


class Order(NamedTuple):
    p: int
    d: int
    q: int
    constant: bool

    @property
    def constant_name(self) -> str:
        return "drift" if self.d else "mean"


@dataclass(frozen=True, repr=False)
class Process(Spec):
    _: KW_ONLY
    lookback: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lookback is not None:
            check_count("lookback", self.lookback, 3)

    @property
    def _order(self) -> Order | None:
        """None where the data choose it."""
        return None


@dataclass(frozen=True, repr=False)
class RandomWalk(Process):
    """A random walk; the steps of several period indexes are correlated.

    Parameters
    ----------
    drift : bool
        Whether the steps have a mean. It is per calendar year, whatever the gaps.
    lookback : int, optional
        With "mle", fit the walk to the latest so many years or cohorts only.

    Examples
    --------
    >>> mpp.LeeCarter(period_process=mpp.RandomWalk(lookback=20))
    LeeCarter(period_process=RandomWalk(lookback=20))
    """

    drift: bool = True

    @property
    def _order(self) -> Order:
        return Order(0, 1, 0, self.drift)


@dataclass(frozen=True, repr=False)
class ARIMA(Process):
    """An index whose d-th differences are a stationary, invertible ARMA(p, q) series.

    Parameters
    ----------
    p, d, q : int
        The autoregressive order, the number of differences (0 to 2), the moving-average order.
    constant : bool, optional
        Whether the differenced series has a mean: `mean` for d = 0, `drift` for d = 1.
        By default it has, except for d = 2, which allows none.
    lookback : int, optional
        With "mle", fit the process to the latest so many years or cohorts only.

    Examples
    --------
    >>> mpp.M7(cohort_process=mpp.ARIMA(2, 0, 0))
    M7(cohort_process=ARIMA(p=2, d=0, q=0))
    """

    p: int
    d: int
    q: int
    constant: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, most in (("p", _HIGHEST_ORDER), ("d", 2), ("q", _HIGHEST_ORDER)):
            check_count(name, getattr(self, name), 0)
            if getattr(self, name) > most:
                raise ValueError(f"{name} of ARIMA(p, d, q) must be at most {most}.")
        if self.constant and self.d == 2:
            raise ValueError("With d=2 a constant would be a quadratic trend. Leave it out.")

    @property
    def _order(self) -> Order:
        return Order(self.p, self.d, self.q, self.d < 2 if self.constant is None else self.constant)


@dataclass(frozen=True, repr=False)
class AutoARIMA(Process):
    """An ARIMA whose order is chosen by KPSS tests and a stepwise AICc search; for "mle" only.

    Parameters
    ----------
    stationary : bool
        Allow no differencing.
    lookback : int, optional
        Use the latest so many years or cohorts only.

    Examples
    --------
    >>> mpp.APC(cohort_process=mpp.AutoARIMA(stationary=True))
    APC(cohort_process=AutoARIMA(stationary=True))
    """

    stationary: bool = False


def coefficients_from_partials(partials: list) -> list:
    """Return AR coefficients from partial autocorrelations: a list of arrays or tensors."""
    coefficients: list = []
    for partial in partials:
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [*(own - partial * mirror for own, mirror in pairs), partial]
    return coefficients


def partials_from_coefficients(coefficients: Floats) -> Floats:
    """Invert `coefficients_from_partials` along the last axis."""
    partials = np.array(coefficients, dtype=float, order="C")
    for order in range(partials.shape[-1] - 1, 0, -1):
        last, rest = partials[..., order : order + 1], partials[..., :order]
        partials[..., :order] = (rest + last * rest[..., ::-1]) / np.maximum(1 - last**2, 1e-15)
    return partials


def correlation_root(partials: list, series: int) -> list[list]:
    """Return the rows of a correlation matrix's Cholesky factor, from partial correlations."""
    remaining_partials, rows = iter(partials), []
    for i in range(series):
        row, remaining = [], 1.0
        for _ in range(i):
            partial = next(remaining_partials)
            row.append(remaining * partial)
            remaining = remaining * (1 - partial**2) ** 0.5
        rows.append([*row, remaining])
    return rows


def correlations_from_partials(partials: list, series: int) -> list:
    """Return the correlations of the pairs (1, 2), (1, 3), (2, 3), (1, 4), ..."""
    rows = correlation_root(partials, series)
    pairs = [(rows[j], rows[i]) for i in range(series) for j in range(i)]
    return [sum(a * b for a, b in zip(*pair, strict=False)) for pair in pairs]
