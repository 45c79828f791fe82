"""An optimiser's trial steps can land anywhere, and must never look better than a maximum."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mortality_pp._numerics import likelihood

SATURATING_PREDICTORS = {
    likelihood.POISSON: np.log,
    likelihood.LOGIT: lambda q: np.log(q / (1 - q)),
    likelihood.CLOGLOG: lambda q: np.log(-np.log1p(-q)),
    likelihood.NEGATIVE_BINOMIAL: np.log,
}


@pytest.mark.parametrize("family", SATURATING_PREDICTORS)
@given(deaths=st.integers(1, 999), eta=st.floats(-1e300, 1e300))
@example(deaths=50, eta=1e290)
@example(deaths=50, eta=-1e290)
def test_no_predictor_beats_the_observed_rate(family, deaths, eta):
    cells = likelihood.Cells(family, np.array([float(deaths)]), np.array([1000.0]), np.ones(1))

    def height(value):
        return likelihood.log_likelihood(cells, np.array([value]), 3.0, np.empty(1))

    assert height(eta) <= height(SATURATING_PREDICTORS[family](deaths / 1000)) + 1e-9


@given(deaths=st.integers(0, 5000), log_dispersion=st.floats(-5, 200))
@example(deaths=3000, log_dispersion=48.0)
def test_the_negative_binomials_constant_is_accurate_at_any_dispersion(deaths, log_dispersion):
    cells = likelihood.Cells(
        likelihood.NEGATIVE_BINOMIAL, np.array([float(deaths)]), np.ones(1), np.ones(1)
    )
    by_factors = np.log1p(np.arange(deaths) / np.exp(log_dispersion)).sum()
    assert likelihood.log_normaliser(cells, log_dispersion) == pytest.approx(by_factors, abs=1e-8)
