"""The default model and the closing of tables, on whole histories as users download them."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from measure import QUIET, population, run_parts, target

import mortality_pp as mpp

_OVER = ("chain", "draw")


def _with_open_group(data: xr.Dataset) -> xr.Dataset:
    return data.assign_coords(age_width=data["age_width"].where(data["age"] < 110, np.inf))


def _histories() -> Iterator[tuple[str, xr.Dataset]]:
    panel = _with_open_group(population("histories.csv.gz"))
    for country in panel["country"].values:
        for sex in panel["sex"].values:
            yield f"{country} {sex}", panel.sel(country=country, sex=sex).dropna("year", how="all")


def _doubts(model: Any, data: xr.Dataset, method: str) -> tuple[list[str], xr.DataArray]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mx = mpp.forecast(model.fit(data, method, **QUIET), 30, paths=400, random_seed=1)
    kinds = (mpp.FitWarning, mpp.ConvergenceWarning)
    return [str(each.message) for each in caught if each.category in kinds], mx


def cuts() -> None:
    """Life expectancy from 65 to 90 in 2049 should not depend on how the data were cut."""
    for name, history in _histories():
        whole = history.sel(year=slice(2019))
        parts = (
            whole,
            whole.sel(age=slice(20, None)),
            whole.sel(age=slice(50, 99)),
            whole.sel(year=slice(1990, None)),
            mpp.group_ages(whole, 5),
        )
        figures = []
        for part in parts:
            doubts, mx = _doubts(mpp.SmoothTrend(), part, "mcmc")
            figures.append(float(mpp.life_expectancy(mx.sel(year=2049), 65, max_age=90).median()))
            print(*doubts, sep="\n", end="\n" * bool(doubts))
        spread = np.ptp(figures)
        target(f"{name}: {np.round(figures, 2)}, a range of {spread:.2f}", spread <= 1.2)


def closing() -> None:
    """The error in life expectancy at birth in 2015, when the table ends in a wide open group."""
    panel = _with_open_group(population("panel.csv"))
    single = (panel["deaths"] / panel["exposure"]).sel(year=2015, age=slice(99))
    truth = mpp.life_expectancy(mpp.close(single))
    for open_age, goal in ((75, 0.25), (80, 0.1), (85, 0.1)):
        data = mpp.group_ages(panel, 1, open_age=open_age)
        mx = (data["deaths"] / data["exposure"]).sel(year=2015)
        tables = (
            mx,
            mpp.close(mx),
            mpp.close(mx, data=data.sel(year=2015)),
            mpp.close(mx, data=data),
        )
        unclosed, alone, one_year, history = (
            float(abs(mpp.life_expectancy(each) - truth).mean()) for each in tables
        )
        target(
            f"{open_age}+: not closed {unclosed:.2f}; from rates {alone:.2f}; with that year's "
            f"data {one_year:.2f}; with all years {history:.2f}",
            history <= goal and alone <= unclosed + 1e-6,
        )


def open_groups() -> None:
    """Central life expectancy at birth in 2049, when the data end in a wide open group."""

    def expectancy(fitted_to: xr.Dataset, **closing: Any) -> float:
        mx = mpp.forecast(mpp.SmoothTrend().fit(fitted_to, "mle"), 30, central=True)
        return mpp.life_expectancy(mpp.close(mx.sel(year=[2049]), **closing)).item()

    errors = []
    for _, history in _histories():
        data = history.sel(year=slice(1985, 2019))
        single = expectancy(data, start_age=100)
        cut = {age: mpp.group_ages(data, 1, open_age=age) for age in (75, 80, 85)}
        errors.append({age: expectancy(each, data=each) - single for age, each in cut.items()})
    print(pd.DataFrame(errors).agg(["mean", "min", "max"]).round(2).to_string())


def alarms() -> None:
    """How often a 30-year forecast is said to break with the past."""
    cases = {
        "SmoothTrend, whole": (mpp.SmoothTrend(), None, slice(None)),
        "LeeCarter, 30 years, 0-89": (mpp.LeeCarter(), 30, slice(89)),
        "LeeCarter, whole": (mpp.LeeCarter(), None, slice(99)),
        "CBD, 30 years, 55-89": (mpp.CBD(), 30, slice(55, 89)),
        "CBD, 30 years, 0-89": (mpp.CBD(), 30, slice(89)),
    }
    rows = []
    for name, history in _histories():
        for origin in (1979, 1989, 1999, 2009, 2019):
            for case, (model, window, ages) in cases.items():
                data = history.sel(age=ages, year=slice(window and origin - window + 1, origin))
                doubts = [each for each in _doubts(model, data, "mle")[0] if "breaks" in each]
                rows.append({"case": case, "alarm": bool(doubts)})
                if doubts and not case.endswith(("CBD, 30 years, 0-89", "LeeCarter, whole")):
                    print(case, name, origin, doubts[0][:220])
    print(pd.DataFrame(rows).groupby("case")["alarm"].agg(["sum", "size"]).to_string())


def every_model() -> None:
    """Each model on one whole history: it must be sane, or warn, or refuse."""
    panel = _with_open_group(population("histories.csv.gz"))
    both = panel.sel(country="spain", year=slice(2019)).dropna("year", how="all")
    kinds = (getattr(mpp, name) for name in mpp.__all__ if name != "Model")
    special = {
        mpp.M8: mpp.M8(110),
        mpp.MortalityLaw: mpp.MortalityLaw("makeham"),
        mpp.Ensemble: mpp.Ensemble([mpp.LeeCarter(), mpp.APCI(), mpp.STAR()]),
    }
    for kind in (each for each in kinds if isinstance(each, type) and issubclass(each, mpp.Model)):
        started = time.process_time()
        joint = kind in (mpp.LiLee, mpp.CommonAgeEffect)
        try:
            doubts, mx = _doubts(
                special.get(kind) or kind(), both if joint else both.sel(sex="female"), "mcmc"
            )
        except mpp.DataError as error:
            print(f"{kind.__name__} refuses: {error}", flush=True)
            continue
        mx = (mx.sel(sex="female") if joint else mx).isel(year=[0, -1]).median(_OVER)
        first, last = mpp.life_expectancy(mx, max_age=100).values
        said = " | ".join(each[:200] for each in doubts)
        seconds = time.process_time() - started
        sane = 84 < first < 88 and 0 < last - first < 9
        target(
            f"{kind.__name__}: {first:.1f} to {last:.1f}, {seconds:.0f} s. {said}",
            sane or bool(doubts),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mpp.DataWarning)
    run_parts(closing, open_groups, alarms, cuts, every_model)
