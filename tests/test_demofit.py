"""Least-squares models reach the R package demofit 0.1.5; and STAR."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortality_pp as mpp
from mortality_pp._zoo.star import kernel as star

from proofs import assert_agrees_with_nuts, assert_same_density, geweke_passes
from support import QUIET, danes, point, population, reference

SQUARES = {"likelihood": "lognormal"}
MODELS = {
    "LCS": mpp.LeeCarter(**SQUARES),
    "RHS": mpp.RenshawHaberman(**SQUARES),
    "APCS": mpp.APC(**SQUARES),
    "CBDS": mpp.CBD(**SQUARES),
    "CBDCS": mpp.M6(**SQUARES),
    "CBDQCS": mpp.M7(**SQUARES),
    "STARS": mpp.STAR(),
    "CFMS": mpp.LiLee(**SQUARES),
    "CFM2S": mpp.LiLee(shared_age_effect=True, **SQUARES),
    "CAES": mpp.CommonAgeEffect(**SQUARES),
}


def _fit(name, model=None):
    case = reference("demofit")["models"][name]
    return case, (model or MODELS[name]).fit(
        population(case["data"]).sel(age=slice(60, 89)), method="mle"
    )


@pytest.mark.parametrize("name", MODELS)
def test_reaches_demofits_sum_of_squares(name):
    case, fit = _fit(name)
    # The reference holds ten digits.
    assert mpp.goodness_of_fit(fit)["deviance"] <= case["rss"] * (1 + 1e-9)


def _assert_forecast(mx, expected, rtol):
    for name, values in (
        ("raw", mx),
        ("makeham", mpp.smooth(mx, mpp.MortalityLaw("makeham", False))),
    ):
        ours = point(values).sel(age=[65, 75, 85], year=[2012, 2021]).T
        assert_allclose(ours, list(expected[name].values()), rtol=rtol)


def test_star_forecasts_match_demofit():
    case, fit = _fit("STARS")
    for jump_off in ("fitted", "observed"):
        mx = mpp.forecast(fit, 10, central=True, jump_off=jump_off)
        _assert_forecast(mx, case["forecast"]["no_jumpoff_option"], 1e-5)


def test_lee_carter_with_automatic_arima_matches_demofit():
    case, fit = _fit("LCS", mpp.LeeCarter(**SQUARES, period_process=mpp.AutoARIMA()))
    assert list(fit.posterior["sigma"].attrs["order"]) == case["arima"]["kappa"]["order_pdq"]
    for ours, theirs in (("fitted", "jumpoff1"), ("observed", "jumpoff2")):
        _assert_forecast(
            mpp.forecast(fit, 10, central=True, jump_off=ours), case["forecast"][theirs], 1e-3
        )
    assert mpp.residuals(fit, "standardised").std(ddof=1) == pytest.approx(1)


def test_star_log_density_is_the_graphs_with_an_empty_cell():
    data = danes((70, 75), (1995, 2012))
    data["deaths"][1, 5] = np.nan
    assert_same_density(mpp.STAR(), data.assign(weight=data["year"] / 1000))


def test_star_agrees_with_nuts():
    assert_agrees_with_nuts(mpp.STAR(), danes((70, 74), (1990, 2012)))


def test_star_geweke():
    rng, priors = np.random.default_rng(0), np.tile([0.0, 100, 4, 0.03], (3, 1))
    free = np.array([[1, 1, 1], [0, 1, 1], [0, 0, 1], [1, 1, 1]], bool)

    def from_prior():
        a, b, _ = rng.dirichlet([1, 1, 1])
        return np.r_[rng.normal(0, 0.1, 3), rng.random(), a, b, np.log(0.03 / rng.gamma(4, size=3))]

    def unpacked(position):
        state = np.zeros((4, 3))
        state[free] = position
        return state

    def simulate(position):
        (mu, a, b, variance), y, rows = unpacked(position), np.array([0, 0.2, 0.5]), []
        for _ in range(6):
            gaps = y[[0, 0, 1]] - y, y[[0, 1, 0]] - y
            change = rng.normal(mu + a * gaps[0] + b * gaps[1], np.exp(variance / 2))
            rows.append([np.ones(3), *gaps, change])
            y = y + change
        return np.einsum("tix,tjx->xij", rows, rows).copy()

    def advance(position, moments):
        return star.transitions(star.Target(moments, priors), unpacked(position), 1, 2, rng)[0][
            free
        ]

    def fit(position, moments):
        mu, a, b, log_variance = unpacked(position)
        weights = np.column_stack([-mu, -a, -b, np.ones(3)])
        squares = np.einsum("xi,xij,xj->x", weights, moments, weights)
        return -0.5 * (squares / np.exp(log_variance) + 6 * log_variance).sum()

    assert geweke_passes((from_prior() for _ in range(3000)), simulate, advance, fit)


def test_star_shocks_have_the_residuals_covariance():
    fit = mpp.STAR().fit(danes((70, 75)), method="mle")
    errors = np.log(
        fit.constant_data["deaths"] / fit.constant_data["exposure"] / point(mpp.rates(fit))
    )
    paths = np.log(mpp.forecast(fit, 1, paths=40_000, random_seed=1))[0, :, :, 0]
    assert_allclose(np.cov(paths.T), np.cov(errors[:, 1:]), atol=6e-5)


def test_star_forecasts_past_a_zero_in_the_last_year():
    with pytest.warns(mpp.DataWarning, match="no deaths"):
        fit = mpp.STAR().fit(danes((0, 20), (1974, 2008)), **QUIET)
    assert np.isfinite(mpp.forecast(fit, 3, include_past=True, random_seed=1)).all()
