"""Graduation: speed, and the coverage of intervals for life expectancy."""

import warnings

import numpy as np
import xarray as xr
from measure import population, run_parts, sampled, target

import mortality_pp as mpp

# Effective draws per CPU second of BayesMortalityPlus 0.1.0 on a machine of this kind.
_BASELINES = {"HeligmanPollard": (60, 30), "DLMSmoother": (29, 200)}


def speed() -> None:
    data = population("usa.csv").sel(sex="total", year=1980, age=slice(0, 80))
    for model in (mpp.HeligmanPollard("lognormal"), mpp.HeligmanPollard(), mpp.DLMSmoother()):
        (baseline, wanted), ours = _BASELINES[type(model).__name__], sampled(model, data)
        nuts, ratio = sampled(model, data, "nuts"), ours.speed / baseline
        report = f"{model}: {ours}, {ratio:.0f} times the baseline; NUTS {nuts}"
        target(report, ratio >= wanted and ours.speed > nuts.speed)


def coverage(repeats: int = 300) -> None:
    """Simulate deaths from known rates: a law's own, or for the DLM a law that it does not know."""
    exposure = mpp.datasets.denmark().sel(sex="male", year=2012, age=slice(0, 95))["exposure"]
    parameters = dict(
        zip("ABCDEFGHK", (5e-4, 0.02, 0.11, 7e-4, 9, 22, 3e-5, 1.105, 1), strict=True)
    )
    truth = mpp.HeligmanPollard().evaluate(exposure["age"], **parameters)
    scheme, dlm = exposure.sel(age=slice(55, 95)) / 100, mpp.DLMSmoother(likelihood="poisson")
    cases = [
        (mpp.HeligmanPollard(), exposure),
        (dlm, exposure),
        (mpp.MortalityLaw("thatcher"), scheme),
        (dlm, scheme),
    ]
    for model, lived in cases:
        first, held = int(lived["age"][0]), 0
        actual = float(mpp.life_expectancy(truth, first, max_age=96))
        for seed in range(repeats):
            deaths = lived.copy(data=np.random.default_rng(seed).poisson(lived * truth))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                data = xr.Dataset({"deaths": deaths, "exposure": lived})
                fit = model.fit(data, draws=300, chains=2, random_seed=seed, progressbar=False)
            limits = mpp.summarize(mpp.life_expectancy(mpp.rates(fit), first, max_age=96)).iloc[0]
            held += limits["lower"] < actual < limits["upper"]
        target(f"{model} from age {first}: {held / repeats:.1%}", 0.92 <= held / repeats <= 0.98)


if __name__ == "__main__":
    run_parts(speed, coverage)
