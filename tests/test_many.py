"""Many fits, on local processes and on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from pathlib import Path

import joblib
import pandas as pd
import pytest

import mortality_pp as mpp
from mortality_pp._cli.main import main

from support import QUIET, danes

DATA = danes((60, 89), sex=None)


def _estimates(fits, name):
    return {label: fit.posterior[name].values.tolist() for label, fit in fits.items()}


def test_a_failure_loses_no_other_fit_and_the_folder_resumes():
    data = DATA.sel(year=[2010, 2011, 2012]).copy(deep=True)
    data["deaths"].loc[{"sex": "male", "year": 2011}] = 0

    def run(data, **options):
        return mpp.fit_many(mpp.MortalityLaw("gompertz"), data, ["sex", "year"], **QUIET, **options)

    with pytest.warns(mpp.FitWarning, match="1 of 6 fits failed.*male, 2011.*no deaths"):
        fits = run(data, checkpoint="kept")
    expected, kept = _estimates(fits, "C"), Path("kept/fit_male_2010.nc").stat().st_mtime_ns
    Path("kept/fit_male_2012.nc").write_bytes(b"cut off")
    with pytest.warns(mpp.FitWarning):
        assert _estimates(run(data, checkpoint="kept"), "C") == expected
    assert Path("kept/fit_male_2010.nc").stat().st_mtime_ns == kept
    assert list(fits.failures) == [("male", 2011)]
    alone = _estimates(run(data.sel(sex=["female"]), cores=2), "C")
    assert alone == {label: expected[label] for label in alone}


@pytest.mark.filterwarnings("error:.*setting n_jobs=1")
def test_in_the_worker_of_a_pool_all_work_stays_in_the_process(monkeypatch):
    best = mpp.CBD().fit(DATA.sel(sex="male"), "mle")

    def work(cores):
        fits = mpp.fit_many(mpp.CBD(), DATA, method="mle", cores=cores, **QUIET)
        scores = mpp.backtest(mpp.CBD(), DATA, 2010, method="mle", paths=20, cores=cores, **QUIET)
        replicates = mpp.bootstrap(best, 21, cores=cores, **QUIET).posterior["kappa"]
        return _estimates(fits, "kappa"), scores["crps"].sum(), replicates.values.tolist()

    expected = work(cores=1)
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert work(cores=2) == expected
    command = "forecast --ages 60-69 --model CBD --method mle --no-report"
    assert main(command.split()) == 0


def test_a_dask_cluster_gives_the_same_results_and_survives_losing_a_worker():
    distributed = pytest.importorskip("distributed")
    law, best = mpp.MortalityLaw("gompertz"), mpp.CBD().fit(DATA.sel(sex="male"), "mle")

    def work():
        fits = mpp.fit_many(law, DATA.sel(sex="male", year=slice(1993, None)), "year", **QUIET)
        scores = mpp.backtest(mpp.CBD(), DATA, method="mle", paths=50, **QUIET)
        return _estimates(fits, "C"), mpp.bootstrap(best, 60, **QUIET).posterior["kappa"], scores

    here, killed = work(), []
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config("dask"):
        pids = client.run(os.getpid)

        def kill_a_busy_worker():
            for _ in range(600):
                time.sleep(0.1)
                if busy := [address for address, tasks in client.processing().items() if tasks]:
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])
                    return

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        there = work()
        killer.join()
    assert killed
    assert here[0] == there[0]
    assert here[1].equals(there[1])
    pd.testing.assert_frame_equal(here[2], there[2])
