"""The report, ArviZ and notebooks' displays."""

import json
import os
import re
import shutil
import subprocess
import warnings
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import mortality_pp as mpp
from mortality_pp._cli.main import main

from support import QUIET, danes, lee_carter, short_fit
from zoo import FAMILIES, MODELS, small_data


@cache
def _fit(name):
    return short_fit(MODELS[name], small_data(name), draws=100)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_has_a_whole_report_that_doubts_short_chains(name):
    mpp.report(_fit(name), "page.html", horizon=5)
    text = Path("page.html").read_text()
    assert "NOT converged" in text.split("<section>")[0]
    assert "cannot be shown" not in text
    assert text.count("<img") >= 4
    assert not re.search(r'(src|href)="(?!data:)', text)


@pytest.mark.parametrize("name", FAMILIES)
def test_arviz_works_on_every_family(name):
    fit = mpp.posterior_predictive(mpp.log_likelihood(_fit(name).copy()), random_seed=1)
    chosen = sorted(fit.posterior.data_vars, key=lambda each: fit.posterior[each].size)[:1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isfinite(az.summary(fit, var_names=chosen)["mean"].astype(float)).all()
        assert len(az.compare({"a": fit, "b": fit})) == 2
        az.plot_trace(
            fit,
            var_names=chosen,
            **({"compact": True} if az.__version__ < "1" else {"coords": _first(fit, chosen)}),
        )


def _first(fit, names):
    return {dim: fit.posterior[dim].values[:1] for dim in fit.posterior[names[0]].dims[2:]}


def test_arvizs_other_plots():
    fit = mpp.posterior_predictive(_fit("MortalityLaw").copy(), random_seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plots = [az.plot_forest, az.plot_pair, getattr(az, "plot_ppc_dist", None) or az.plot_ppc]
        assert all(plot(fit) is not None for plot in plots)


def test_the_verdict_tells_a_good_fit_from_a_bad_one():
    mpp.save(lee_carter(), "fit.nc")
    assert main(["report", "fit.nc", "--horizon", "3"]) == 0
    assert re.search("Converged.*The model fits", Path("fit.html").read_text())
    mpp.report(mpp.MortalityLaw("gompertz").fit(danes().sel(year=1980), **QUIET), "bad.html")
    assert "does NOT fit" in Path("bad.html").read_text()


_MEASURE = """<iframe id="page" src="page.html" style="width: {width}px; border: 0"></iframe>
<script>page.onload = () => {{ const d = page.contentDocument; document.title = JSON.stringify([
  d.documentElement.scrollWidth, [...d.images].every(i => i.naturalWidth > 0),
  d.querySelector("h1").innerText
]) }}</script>"""


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_fits_a_browser_and_keeps_labels_as_text(width, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        pytest.skip("needs Chromium")
    label = "<b>x</b><script>"
    mpp.report(
        short_fit(mpp.CBD(), small_data("CBD").assign_coords(sex=label)), "page.html", horizon=3
    )
    Path("frame.html").write_text(_MEASURE.format(width=width))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    ) + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "frame.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    used, loaded, title = json.loads(
        re.search("<title>(.*)</title>", dom)[1].replace("&lt;", "<").replace("&gt;", ">")
    )
    assert (used <= width, loaded, title) == (True, True, f"CBD, {label}")


def test_a_specification_displays_its_arguments_as_text():
    shown = mpp.GAPC(
        period=["max(75 - x, 0)"], priors={"<i>": mpp.Prior("Normal", mu=0, sigma=1)}
    )._repr_html_()
    assert "max(75 - x, 0)" in shown
    assert "<i>" not in shown
