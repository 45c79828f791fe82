"""Forecasts against what then happened. The two league tables take half an hour on two cores."""

import warnings
from typing import Any

import pandas as pd
import xarray as xr
from measure import QUIET, SHARED, population, run_parts, sampled, target

import mortality_pp as mpp

_ORIGINS, _HORIZON, _WINDOW = [1999, 2004, 2009], 10, 30
_ALL_AGES = {
    "SmoothTrend": mpp.SmoothTrend(),
    "LeeCarter": mpp.LeeCarter(),
    "LeeCarter, negative binomial": mpp.LeeCarter(likelihood="negative_binomial"),
    "BayesianLeeCarter": mpp.BayesianLeeCarter(),
    "CzadoLeeCarter": mpp.CzadoLeeCarter(),
    "APC": mpp.APC(),
    "APCI": mpp.APCI(),
    "STAR": mpp.STAR(),
    "LiLee": mpp.LiLee(),
    "CommonAgeEffect": mpp.CommonAgeEffect(),
    "Ensemble": mpp.Ensemble([mpp.LeeCarter(), mpp.APCI(), mpp.STAR()]),
}
_PENSION_AGES = {
    type(model).__name__: model
    for model in (mpp.RenshawHaberman(), mpp.CBD(), mpp.M6(), mpp.M7(), mpp.M8(110), mpp.Plat())
}
_AFFINE = {
    kind.__name__: kind()
    for kind in (
        *(mpp.BlackburnSherris, mpp.AFNS, mpp.AFGNS, mpp.AFRNS, mpp.AFUNS),
        *(mpp.AffineGompertzMakeham, mpp.CIR),
    )
}


def _tested(models: dict, data: xr.Dataset, origins: list[int], **options: Any) -> pd.DataFrame:
    """Test country by country, so that the joint models fit the two sexes of one country."""
    countries = (
        [data.sel(country=each) for each in data["country"]] if "country" in data.dims else [data]
    )
    options |= QUIET | {"cores": 2, "horizon": _HORIZON, "window": _WINDOW}
    return pd.concat(mpp.backtest(models, each, origins, **options) for each in countries)


def _summary(result: pd.DataFrame) -> pd.DataFrame:
    means = result.groupby(["quantity", "model"])[["crps", "cover80", "cover95"]].mean()
    table = means.loc["log_mx"].assign(ex_cover95=means.loc["ex", "cover95"])
    table.insert(0, "ratio", table.pop("crps") / means.loc[("log_mx", "LeeCarter"), "crps"])
    return table.assign(rows=result.groupby("model").size()).sort_values("ratio").round(3)


def all_ages() -> None:
    data = population("panel.csv").sel(age=slice(0, 89))
    print(_summary(_tested(_ALL_AGES, data, _ORIGINS)).to_string(), flush=True)


def pension_ages() -> None:
    data = population("panel.csv").sel(age=slice(55, 89))
    exact = _tested(_ALL_AGES | _PENSION_AGES, data, _ORIGINS)
    affine = _tested(_AFFINE, data, _ORIGINS, method="laplace", baselines=False)
    print(_summary(pd.concat([exact, affine])).to_string(), flush=True)


def elsewhere() -> None:
    """Populations and origins that had no part in choosing SmoothTrend's constants."""
    models = {name: _ALL_AGES[name] for name in ("SmoothTrend", "LeeCarter")}
    others = [
        (mpp.datasets.denmark(), [1992, 1997, 2002]),
        (population("england_wales_male.csv"), [1991, 1996, 2001]),
        (population("france_male.csv"), [1980, 1990, 2000, 2007]),
    ]
    cases = {
        "Other countries": others,
        "Earlier origins": [(population("panel.csv"), [1984, 1989])],
    }
    for name, parts in cases.items():
        results = (
            _tested(models, data.sel(age=slice(0, 89)), origins, baselines=False)
            for data, origins in parts
        )
        print(name, _summary(pd.concat(results)).to_string(), sep="\n", flush=True)


def speed() -> None:
    data = population("england_wales_male.csv").sel(age=slice(0, 89), year=slice(1982, 2011))
    ours, plain = (sampled(model, data) for model in (mpp.SmoothTrend(), mpp.LeeCarter()))
    ratio = ours.seconds / plain.seconds
    target(f"SmoothTrend: {ours}; {ratio:.1f} times Lee-Carter", ours.converged and ratio <= 10)


def pandemic() -> None:
    files = (SHARED / "data" / "files" / f"USA.{kind}_1x1.txt" for kind in ("Deaths", "Exposures"))
    usa = mpp.read(*files).sel(age=slice(50, 99))

    def in_2040(model: Any, data: xr.Dataset) -> float:
        mx = mpp.forecast(model.fit(data, **QUIET), 2040 - int(data["year"][-1]), random_seed=1)
        return float(mpp.life_expectancy(mpp.close(mx.sel(year=2040)), 65).median())

    for kind in (mpp.SmoothTrend, mpp.LeeCarter):
        for sex in ("female", "male"):
            data = usa.sel(sex=sex)
            before = in_2040(kind(), data.sel(year=slice(None, 2019)))
            marked = in_2040(kind(shock_years=range(2020, 2024)), data)
            unmarked, cut = (
                in_2040(kind(), data.sel(year=slice(None, end))) for end in (2023, 2021)
            )
            figures = (
                f"{before:.2f}; marked {marked:.2f}; unmarked {unmarked:.2f}, to 2021 {cut:.2f}"
            )
            target(f"{kind.__name__}, {sex}: {figures}", abs(marked - before) <= 0.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mpp.DataWarning)
    run_parts(speed, pandemic, elsewhere, all_ages, pension_ages)
