"""An optimiser's trial steps can land anywhere, and must never look better than a maximum."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mortality_pp._kernels import likelihood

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
