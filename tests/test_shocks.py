"""Shock years: marked, found, faded and warned of."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mortality_pp as mpp
from mortality_pp._core.shock_search import find_shock_years
from mortality_pp._data.dataset import as_dataset

from support import QUIET, danes, made_up, point, population, shared

SMALL = danes((70, 79), (1998, 2012))
OVER = ("chain", "draw")


def _pandemic():
    data = danes((55, 89))
    data["deaths"].loc[{"year": [2011, 2012]}] *= 1 + 0.4 * (data["age"] >= 70)
    return data


@pytest.mark.parametrize("kind", [mpp.SmoothTrend, mpp.LeeCarter, mpp.M6])
@pytest.mark.parametrize("method", ["mcmc", "mle"])
def test_shock_years_stay_out_of_the_trend(kind, method):
    data = _pandemic()
    marked = kind(shock_years=[2011, 2012]).fit(data, method, **QUIET)
    before = kind().fit(data.sel(year=slice(None, 2010)), method, **QUIET)
    ours, theirs = (
        mpp.forecast(fit, 2020 - last, central=True).isel(year=-1).median(OVER)
        for fit, last in ((marked, 2012), (before, 2010))
    )
    assert_allclose(ours, theirs, rtol=0.02)
    expected = (mpp.rates(marked).median(OVER) * data["exposure"]).sel(year=2012)
    for ages in (slice(55, 69), slice(70, 89)):
        assert_allclose(
            expected.sel(age=ages).sum(), data["deaths"].sel(year=2012, age=ages).sum(), rtol=0.005
        )


def test_the_excess_halves_and_survives_saving_and_the_bootstrap():
    fits = [
        mpp.LeeCarter(shock_years=range(2011, 2013), half_life=life).fit(_pandemic(), "mle")
        for life in (2, None)
    ]
    mpp.save(fits[0], "fit.nc")
    excess = np.log(
        mpp.forecast(mpp.load("fit.nc"), 4, central=True) / mpp.forecast(fits[1], 4, central=True)
    )
    assert_allclose(excess.sel(year=2016), fits[0].posterior["shock"].sel(shock_year=2012) / 4)
    assert mpp.bootstrap(fits[0], 3, **QUIET).posterior["shock"].sizes["draw"] == 3


def test_year_weights_are_cell_weights():
    weighted = SMALL.assign(weight=xr.where(SMALL["year"] == 2010, 0.25, 1.0))
    fits = mpp.CBD(year_weights={2010: 0.25}).fit(SMALL, "mle"), mpp.CBD().fit(weighted, "mle")
    mpp.save(fits[0], "fit.nc")
    assert_allclose(mpp.rates(mpp.load("fit.nc")), mpp.rates(fits[1]))


def test_covid_years_do_not_move_the_american_projection():
    data = mpp.read(*sorted(shared("data/files").glob("USA.*"))).sel(
        sex="total", age=slice(40, 99), year=slice(1990, 2023)
    )
    fits = (
        mpp.SmoothTrend(shock_years=range(2020, 2024)).fit(data, **QUIET),
        mpp.SmoothTrend().fit(data.sel(year=slice(None, 2019)), **QUIET),
    )
    ex = [
        mpp.life_expectancy(
            mpp.close(mpp.forecast(fit, 21, random_seed=1).sel(year=2040)), 65
        ).median()
        for fit in fits
    ]
    assert abs(ex[0] - ex[1]) < 0.3


def _found(data):
    return find_shock_years(as_dataset(data), "certain")


def _with_excess(data, by_year, ages=slice(None)):
    data = data.copy(deep=True)
    data["deaths"].loc[{"age": ages}] *= np.exp(by_year(data["year"]))
    return data


@pytest.mark.parametrize("size", [1e5, 3e6])
@pytest.mark.parametrize(
    ("years", "excess", "ages"),
    [
        ([2019], 0.15, slice(40, None)),
        ([2018, 2019], 0.15, slice(40, None)),
        ([2003], 0.2, slice(65, None)),
        ([1990, 1991, 1992, 1993, 1994], 1.0, slice(18, 39)),
    ],
)
def test_a_passing_excess_is_found_from_the_data_alone(years, excess, ages, size):
    assert (
        _found(_with_excess(made_up(size=size), lambda year: excess * year.isin(years), ages))
        == years
    )


@pytest.mark.parametrize("size", [1e3, 1e5, 3e6])
@pytest.mark.parametrize(
    "change",
    [
        lambda year: 0 * year,
        lambda year: 0.035 * np.maximum(year - 2011, 0),
        lambda year: -0.035 * np.maximum(year - 2000, 0),
        lambda year: 0.2 * (year > 2013),
        lambda year: 0.2 * (year > 1995),
        lambda year: -0.2 * (year > 1995),
    ],
)
def test_a_lasting_change_is_no_shock(change, size):
    assert _found(_with_excess(made_up(size=size), change)) == []


def test_the_wars_of_france_are_found_and_its_years_of_peace_are_not():
    found = set(_found(population("france_male.csv").sel(year=slice(1860, None))))
    assert {1870, 1871, *range(1914, 1919), *range(1940, 1946)} <= found
    assert not found & {*range(1875, 1911), *range(1922, 1938), *range(1950, 2018)}


def test_the_default_keeps_a_shock_out_says_so_and_lets_it_fade():
    data = _pandemic()
    with pytest.warns(mpp.DataWarning, match="2011-2012 as a passing shock"):
        fit = mpp.SmoothTrend().fit(data, "laplace", **QUIET)
    mpp.save(fit, "fit.nc")
    marked = mpp.SmoothTrend(shock_years=[2011, 2012]).fit(data, "laplace", **QUIET)
    excess = np.log(
        mpp.forecast(mpp.load("fit.nc"), 15, central=True) / mpp.forecast(marked, 15, central=True)
    )
    old = excess.sel(age=slice(75, None)).mean("age").median(OVER)
    assert_allclose(
        old.sel(year=[2013, 2014, 2027]), np.log(1.4) * np.array([0.5, 0.25, 0]), atol=0.03
    )
    assert mpp.plot.parameters(fit) is not None


def test_the_search_can_be_turned_off_and_yields_to_weights():
    off = mpp.SmoothTrend(shock_years=()).fit(_pandemic(), "mle")
    assert "shock" not in off.posterior
    weighted = mpp.SmoothTrend(year_weights={2011: 0, 2012: 0.25}).fit(_pandemic(), "mle")
    assert (weighted.constant_data["weight"].sel(year=2012) == 0.25).all()
    with pytest.raises(ValueError, match="'auto'"):
        mpp.SmoothTrend(shock_years="2020")


def test_the_pandemic_years_are_known_unless_too_few_others_remain():
    assert _found(made_up((2000, 2024))) == [2020, 2021, 2022]
    assert _found(made_up((2017, 2022))) == []


def test_forecasts_meet_new_shocks_at_their_stated_rate():
    fits = [mpp.SmoothTrend(shock_years=each).fit(SMALL, "mle") for each in ("auto", ())]
    auto, none = (mpp.forecast(fit, 1, paths=40_000, random_seed=1).sel(age=75) for fit in fits)
    excess = np.log(auto / none).values
    assert (excess > 0).mean() == pytest.approx(0.025, abs=0.003)
    assert excess[excess > 0].mean() == pytest.approx(0.1, abs=0.01)
    assert_allclose(*(point(mpp.forecast(fit, 5, central=True)) for fit in fits))


@pytest.mark.parametrize("kind", [mpp.LeeCarter, mpp.CBD, mpp.STAR, mpp.BayesianLeeCarter])
def test_the_papers_models_warn_of_a_late_shock(kind):
    with pytest.warns(mpp.FitWarning, match="2011-2012 looks like a passing shock.*shock_years="):
        fit = kind().fit(_pandemic(), "mle")
    assert "shock" not in fit.posterior


@pytest.mark.filterwarnings("error")
def test_they_do_not_warn_of_calm_or_marked_years():
    mpp.LeeCarter().fit(made_up((1990, 2022)), "mle")
    mpp.LeeCarter().fit(danes(), "mle")
    mpp.LeeCarter(shock_years=[2011, 2012]).fit(_pandemic(), "mle")
