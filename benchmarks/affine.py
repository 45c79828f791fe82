"""Affine models on United States cohorts, beside the R package's time for one start."""

import json
import warnings

import xarray as xr
from measure import SHARED, run_parts, sampled, target, timed

import mortality_pp as mpp

_R_SECONDS = 175  # AffineMortality's CPU time for one AFNS start, on a machine of this kind.
# How many times quicker than that one start, and the whole search, must be.
_ONE_START_SPEEDUP = 100
_SEARCH_SPEEDUP = 10
_FILE = SHARED / "data" / "usa_male_cohort_average_force.csv"


def _data() -> xr.Dataset:
    return mpp.read(_FILE, values="average_force", columns="cohort")


def search() -> None:
    reference = json.loads((SHARED / "reference" / "affinemortality.json").read_text())
    start = reference["variants"]["AFNS_independent"]["default"]["parameters"]
    del start["rho1"]
    data = _data()
    seconds, _ = timed(lambda: mpp.AFNS().fit(data, "mle", start=start), 5)
    speedup = _R_SECONDS / seconds
    target(f"one start {seconds:.2f} s: {speedup:.0f} times R", speedup > _ONE_START_SPEEDUP)

    least_logliks = {
        mpp.AFNS(): 9852.4,
        mpp.BlackburnSherris(): 9986,
        mpp.BlackburnSherris(3, True): 10032.7,
        mpp.CIR(): 10003.3,
    }
    for model, least in least_logliks.items():
        seconds, fit = timed(lambda model=model: model.fit(data, "mle"))
        loglik = mpp.goodness_of_fit(fit)["loglik"]
        # R's time is known only for AFNS.
        is_fast = _SEARCH_SPEEDUP * seconds < _R_SECONDS or model != mpp.AFNS()
        target(f"{model}: {loglik:.1f} in {seconds:.1f} s", loglik >= least and is_fast)


def convergence() -> None:
    for model in (mpp.BlackburnSherris(), mpp.AFNS(), mpp.AFNS(True), mpp.CIR()):
        run = sampled(model, _data())
        target(f"{model}: {run}", run.converged and run.seconds < _R_SECONDS)


def others() -> None:
    """These need not converge, but must say so."""
    kinds = (mpp.AFGNS, mpp.AFRNS, mpp.AFUNS, mpp.AffineGompertzMakeham)
    models = [kind(dependent) for kind in kinds for dependent in (False, True)]
    for model in (
        *models,
        mpp.BlackburnSherris(4),
        mpp.BlackburnSherris(2, True),
        mpp.BlackburnSherris(3, True),
    ):
        run = sampled(model, _data())
        print(f"{model}: {run}, {'converged' if run.converged else 'warns'}", flush=True)


def intervals() -> None:
    for observe in ("average_force", "rates"):
        fit = sampled(mpp.AFNS(observe=observe), _data()).fit
        mx = mpp.forecast(fit, 10, include_past=True, random_seed=1).sel(cohort=[1915, 1925])
        print(observe, mpp.summarize(mpp.life_expectancy(mx, 50, max_age=100)).round(3), sep="\n")
        print(mpp.summarize(fit.posterior["delta"]).round(4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mpp.FitWarning)
    run_parts(search, convergence, intervals, others)
