"""Forecasts against what then happened, from whole histories."""

import warnings
from typing import Any

import pandas as pd
import xarray as xr
from measure import QUIET, population, run_parts, sampled, target

import mortality_pp as mpp

_ORIGIN, _HORIZON = 1999, 20
_ALL_AGES = {
    "SmoothTrend": mpp.SmoothTrend(),
    "LeeCarter": mpp.LeeCarter(),
    "LeeCarter, negative binomial": mpp.LeeCarter(likelihood="negative_binomial"),
    "BayesianLeeCarter": mpp.BayesianLeeCarter(),
    "CzadoLeeCarter": mpp.CzadoLeeCarter(),
    "APC": mpp.APC(),
    "APCI": mpp.APCI(),
    "STAR": mpp.STAR(),
    "Ensemble": mpp.Ensemble([mpp.LeeCarter(), mpp.APCI(), mpp.STAR()]),
}
_JOINT = {"LiLee": mpp.LiLee(), "CommonAgeEffect": mpp.CommonAgeEffect()}
_ADULT_AGES = {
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
    options = QUIET | {"cores": 2, "horizon": _HORIZON} | options
    return pd.concat(
        mpp.backtest(models, each.dropna("year", how="all"), origins, **options)
        for each in countries
    )


def _summary(result: pd.DataFrame, youngest: int) -> pd.DataFrame:
    """Score log rates from the youngest age to 89, and life expectancy at 65."""
    rates = result.query(f"quantity == 'log_mx' and {youngest} <= age <= 89").groupby("model")
    table = rates[["crps", "cover80", "cover95"]].mean()
    table.insert(0, "ratio", table.pop("crps") / rates["crps"].mean()["LeeCarter"])
    at_65 = result.query("quantity == 'ex' and age == 65").groupby("model")["cover95"].mean()
    return table.assign(e65_cover95=at_65, rows=rates.size()).sort_values("ratio").round(3)


def league() -> None:
    """Every year from 1900 goes in. Models for adults get ages 55-89, and the others 0-99."""
    # Several models refuse the ages above, which have years without deaths.
    histories = population("histories.csv.gz").sel(age=slice(99))
    adults = histories.sel(age=slice(55, 89))
    rough = {"method": "laplace", "baselines": False}  # On a century of data, "mcmc" is slow.
    every_age = pd.concat(
        [_tested(_ALL_AGES, histories, [_ORIGIN]), _tested(_JOINT, histories, [_ORIGIN], **rough)]
    )
    print(_summary(every_age, 0).to_string(), flush=True)
    results = [_tested(models, adults, [_ORIGIN], **rough) for models in (_ADULT_AGES, _AFFINE)]
    print(_summary(pd.concat([every_age, *results]), 55).to_string(), flush=True)


def elsewhere() -> None:
    """Populations that had no part in choosing SmoothTrend's constants."""
    models = {name: _ALL_AGES[name] for name in ("SmoothTrend", "LeeCarter")}
    others = [
        (mpp.datasets.denmark(), [1992, 1997]),
        (population("england_wales_male.csv"), [1981, 1991]),
        (population("france_male.csv").sel(year=slice(1900, None)), [1977, 1987, 1997]),
    ]
    results = (_tested(models, data, origins, baselines=False) for data, origins in others)
    print(_summary(pd.concat(results), 0).to_string(), flush=True)


def speed() -> None:
    data = population("england_wales_male.csv").sel(age=slice(0, 89), year=slice(1982, 2011))
    ours, plain = (sampled(model, data) for model in (mpp.SmoothTrend(), mpp.LeeCarter()))
    ratio = ours.seconds / plain.seconds
    target(f"SmoothTrend: {ours}; {ratio:.1f} times Lee-Carter", ours.converged and ratio <= 10)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mpp.DataWarning)
    run_parts(speed, elsewhere, league)
