"""Affine models, against first principles, brute force and simulation."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mortality_pp as mpp
from mortality_pp._core.engine import Fitted
from mortality_pp._numerics import scalar_priors
from mortality_pp._zoo.affine import kalman, kernel
from mortality_pp._zoo.affine.loadings import observation
from mortality_pp._zoo.affine.problem import AffineProblem
from mortality_pp._zoo.affine.state_space import StateSpace
from mortality_pp._zoo.affine.states import Dynamics

from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import QUIET, danes, point, reference, shared, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::mortality_pp.FitWarning")
VARIANTS = {
    "BS_independent_3": mpp.BlackburnSherris(3),
    "BS_independent_4": mpp.BlackburnSherris(4),
    "BS_dependent_2": mpp.BlackburnSherris(2, dependent=True),
    "BS_dependent_3": mpp.BlackburnSherris(3, dependent=True),
    "CIR_3": mpp.CIR(),
}
for _name in ("AFNS", "AFGNS", "AFRNS", "AFUNS", "GMk"):
    _kind = getattr(mpp, _name, mpp.AffineGompertzMakeham)
    VARIANTS |= {f"{_name}_independent": _kind(), f"{_name}_dependent": _kind(dependent=True)}
TAUS = [0, 9, 24, 49]
DANES = danes((65, 84), (1995, 2012))
TRUTH = {"delta": -0.09, "sigma": [4e-4, -1e-4, 3e-4], "kappa": [0.03, 0.01], "x0": [0.003, 0.012]}
TRUTH |= {"r1": 1e-10, "r2": 0.4, "rc": 1e-7}


def _uneven():
    """Return a few cells, with weights, an unused year, and a last year that is cut short."""
    data = danes((65, 74), (2005, 2012))
    data["weight"] = xr.ones_like(data["deaths"]) * (0.5 + data["age"] % 3)
    data["weight"][:, :2] = 1
    data["weight"][:, 3] = 0
    data["deaths"][7:, -1] = np.nan
    return data


UNEVEN = _uneven()


@cache
def usa():
    file = shared("data/usa_male_cohort_average_force.csv")
    return mpp.read(file, values="average_force", columns="cohort")


def _given(case):
    return {k: v for k, v in case["parameters"].items() if k not in ("rho1", "theta_Q", "base_age")}


@pytest.mark.parametrize("name", VARIANTS)
def test_matches_first_principles(name):
    variant = reference("affinemortality")["variants"][name]
    model = VARIANTS[name]
    for case in (variant[key] for key in ("default", "probe") if key in variant):
        ours = model.evaluate(usa(), **_given(case))
        expected = case["first_principles"]
        for part in ("A", "B"):
            assert_allclose(ours[part][TAUS], expected[part], rtol=1e-8)
        # The package's default start for Gompertz-Makeham is so wild that it has no likelihood.
        if exact := expected.get("exact"):
            assert ours["loglik"] == pytest.approx(exact["loglik"], abs=1e-4)
            assert_allclose(
                ours["filtered"][-1], exact["last_filtered_state"], rtol=1e-6, atol=1e-12
            )
            assert_allclose(ours["smoothed"][0], exact["smoothed_state_1883"], rtol=1e-6, atol=1e-9)
    layout = model._structure.layout()
    assert sum(int(np.prod(layout.shape(each))) for each in layout.dims) == variant["k"]


def test_what_follows_from_an_estimate_matches_the_reference():
    case = reference("affinemortality")["package_fits"]["AFNS_independent"]["at_estimate"]
    model = mpp.AFNS()
    exact = case["first_principles"]["exact"]
    fit = model.fit(usa(), method="mle", start=_given(case))
    assert mpp.goodness_of_fit(fit)["loglik"] == pytest.approx(9744.30, abs=0.01)
    given = model._structure.checked(_given(case)) | {
        "X": model.evaluate(usa(), **_given(case))["filtered"].values.T
    }
    for name, values in given.items():
        fit.posterior[name].values[:] = values
    assert mpp.goodness_of_fit(fit)["rmse"] == pytest.approx(exact["rmse"], rel=1e-6)
    assert_allclose(
        mpp.residuals(fit, "standardised")[TAUS, -1], exact["std_residuals_1915"], rtol=1e-5
    )
    assert_allclose(
        mpp.probability_negative(fit, 25)[TAUS], exact["prob_negative_25_ahead"], rtol=1e-5
    )
    survival = point(mpp.survival(mpp.forecast(fit, 10, central=True)))
    assert_allclose(survival[1:][TAUS, -1], exact["survival_10_ahead"], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("BS_independent_3", 9986.0),
        ("AFNS_independent", 9852.4),
        ("BS_dependent_3", 10032.7),
        ("CIR_3", 10003.3),
    ],
)
@pytest.mark.filterwarnings("ignore:The optimiser was still climbing")
def test_the_search_reaches_the_best_known_likelihood(name, least):
    fit = VARIANTS[name].fit(usa(), method="mle")
    heights = [optimum["loglik"] for optimum in json.loads(fit.posterior.attrs["optima"])]
    assert mpp.goodness_of_fit(fit)["loglik"] == pytest.approx(max(heights), abs=1e-3)
    assert heights[0] >= least
    assert len(heights) > 1


def test_default_mcmc_converges_on_the_us_cohorts():
    fit = mpp.AFNS().fit(usa(), **QUIET)
    measures = mpp.goodness_of_fit(fit)
    assert measures["rmse"] < 0.003
    assert measures["p_dic"] == pytest.approx(measures["npar"], rel=0.25)


class Joint:
    """All states and cells as one Gaussian, with the cells of each cohort together."""

    def __init__(self, system, x0, variances, weight, averaged=True):
        ages, cohorts = weight.shape
        rates = system.kappa[:, None] + system.kappa
        step = system.Sigma @ system.Sigma.T * -np.expm1(-rates) / rates
        lags = np.arange(1, cohorts + 1)[:, None] - np.arange(cohorts + 1)
        carry = np.block(
            [[np.diag(np.exp(-system.kappa * lag) * (lag >= 0)) for lag in row] for row in lags]
        )
        shocks = linalg.block_diag(np.eye(len(x0)) * variances, *[step] * cohorts)
        self.state_mean = carry[:, : len(x0)] @ x0
        self.state_covariance = carry @ shocks @ carry.T

        self.seen = weight.T.ravel() > 0
        a, b, noise = observation(system, ages, averaged)
        self.b = np.kron(np.eye(cohorts), b)[self.seen]
        self.mean = np.tile(a, cohorts)[self.seen] + self.b @ self.state_mean
        self.noise = np.tile(noise, cohorts)[self.seen] / weight.T.ravel()[self.seen]
        self.covariance = self.b @ self.state_covariance @ self.b.T + np.diag(self.noise)
        self.root = np.linalg.cholesky(self.covariance)

    def innovations(self, y):
        return linalg.solve_triangular(self.root, (y - self.mean).T, lower=True).T

    def terms(self, y):
        return stats.norm.logpdf(self.innovations(y)) - np.log(self.root.diagonal())

    def draw(self, rng):
        root = np.linalg.cholesky(self.state_covariance)
        deviations = root @ rng.standard_normal(len(root))
        return rng.normal(self.mean + self.b @ deviations, np.sqrt(self.noise))


def _system(model, parameters, base):
    return model._structure.system(model._structure.checked(parameters), base)


@pytest.mark.parametrize("observe", ["average_force", "rates"])
def test_filter_smoother_and_ffbs_match_a_joint_gaussian(observe):
    model = mpp.AFRNS(True, observe=observe)
    system = _system(model, TRUTH, 65)
    rates = UNEVEN["deaths"] / UNEVEN["exposure"]
    weight = UNEVEN["weight"].where(rates.notnull(), 0).values
    joint = Joint(system, TRUTH["x0"], 1e-10, weight, observe != "rates")
    y = (rates if observe == "rates" else mpp.average_force(rates)).values.T.ravel()[joint.seen]
    gain = np.linalg.solve(joint.covariance, joint.b @ joint.state_covariance).T
    mean = joint.state_mean + gain @ (y - joint.mean)
    covariance = joint.state_covariance - gain @ joint.b @ joint.state_covariance

    ours = model.evaluate(UNEVEN, **TRUTH)
    assert ours["loglik"] == pytest.approx(joint.terms(y).sum(), abs=1e-6)
    assert_allclose(ours["smoothed"].values.ravel(), mean, rtol=1e-7)
    assert_allclose(ours["smoothed_covariance"][3], covariance[6:8, 6:8], rtol=1e-6)

    panel = model._problem(model._bind(UNEVEN, None)[1]).target.panel
    filtered = kalman.from_known(system, panel, np.array(TRUTH["x0"]))
    many = kalman.Filtered(*(np.repeat(np.asarray(part)[None], 20_000, 0) for part in filtered))
    paths, _ = Dynamics.of(system).backward(many, -np.inf, np.random.default_rng(0))
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    found = np.cov(paths[:, 1:].reshape(20_000, -1).T)
    assert_allclose(found / scale, covariance / scale, atol=0.04)


# The step method, against the graph


def _assert_same_density(model):
    assert_same_density(model, UNEVEN, scatter=0.003, drawn_afterwards=("x0", "X"))


@pytest.mark.parametrize(
    "model",
    [
        mpp.BlackburnSherris(2, True),
        mpp.AFNS(True, observe="rates"),
        mpp.AffineGompertzMakeham(True),
        mpp.CIR(2),
    ],
)
def test_log_density_is_the_graphs(model):
    _assert_same_density(model)


@pytest.mark.parametrize("name", ["delta", "sigma", "r1"])
def test_the_density_proof_notices_a_misreported_parameter(name, monkeypatch):
    exact = AffineProblem.parameters

    def slightly_off(problem, draws, rng):
        found = exact(problem, draws, rng)
        return found | {name: 1.001 * found[name]}

    monkeypatch.setattr(AffineProblem, "parameters", slightly_off)
    with pytest.raises(AssertionError, match=name):
        _assert_same_density(mpp.BlackburnSherris(1))


def test_the_density_proof_notices_a_step_that_ignores_the_weights(monkeypatch):
    exact = AffineProblem.step

    def unweighted(problem, *arguments):
        panel = problem.target.panel
        panel.weight[panel.weight > 0] = 1
        return exact(problem, *arguments)

    monkeypatch.setattr(AffineProblem, "step", unweighted)
    with pytest.raises(AssertionError, match="densities differ"):
        _assert_same_density(mpp.BlackburnSherris(1))


def _log_density_by_name(graph):
    """Compile the graph's log density, as a function of its untransformed variables."""
    plain = pm.model.transform.conditioning.remove_value_transforms(graph)
    density = plain.compile_logp(mode="FAST_COMPILE")
    return lambda draw: density({each.name: draw[each.name] for each in plain.free_RVs})


@pytest.mark.parametrize("model", [mpp.AffineGompertzMakeham(True), mpp.CIR(2)])
def test_the_samplers_graph_and_its_draws_of_x0_make_up_the_public_graph(model):
    """Since p(parameters, x0, y) = p(parameters, y) p(x0 | parameters, y)."""
    fitted = Fitted.of(short_fit(model, UNEVEN, method="laplace", draws=2))
    problem = model._problem(fitted.data)
    public = _log_density_by_name(model.build(UNEVEN))
    samplers = _log_density_by_name(model._graph_of(problem, fitted.data))
    for i in range(fitted.count):
        draw = {name: values[i] for name, values in fitted.all_draws().items()}
        expected = samplers(draw)
        if not problem.structure.square_root:
            values = problem.coordinates.values_of(draw)
            system, unit = kernel.system_of(problem.target, values)
            filtered = kernel.filtered_at(problem.target, values)
            means, covariances = Dynamics.of(system).backward(filtered, -np.inf, None)
            x0 = stats.multivariate_normal(means[0] / unit, covariances[0] / np.outer(unit, unit))
            expected += x0.logpdf(draw["x0"] / unit) - np.log(unit).sum()
        assert public(draw) == pytest.approx(expected, abs=1e-6)


def test_draws_agree_with_nuts():
    assert_agrees_with_nuts(
        mpp.AFRNS(observe="rates"), danes((70, 84), (2005, 2012)), tune=400, draws=1000
    )


@pytest.mark.parametrize(("weight", "passes"), [(1, True), (3, False)], ids=["right", "broken"])
def test_geweke(weight, passes):
    """The broken step takes the noise's variance as a third of what it is."""
    priors = {
        "delta": mpp.Prior("Normal", mu=-0.09, sigma=0.01),
        "kappa": mpp.Prior("Normal", mu=0.02, sigma=0.01),
    }
    medians = {"sigma": 1e-3, "r_pivot": 1e-5, "r2": 0.3, "rc": 1e-5}
    priors |= {
        name: mpp.Prior("LogNormal", mu=np.log(median), sigma=0.5)
        for name, median in medians.items()
    }
    problem, _, step, _ = bound(mpp.AFRNS(priors=priors), danes((65, 72), (2008, 2012)))
    step.rng = np.random.default_rng(0)
    target = problem.target
    shape = target.panel.y.shape
    weighted = target.panel._replace(weight=np.full(shape, 1.0 * weight), whole=np.zeros(shape[0]))

    @cache
    def joint(*position):
        values = scalar_priors.to_bounded(target.priors, np.array([position]))[0]
        return Joint(kernel.system_of(target, values)[0], *target.initial, np.ones(shape).T)

    def advance(position, y):
        panel = weighted._replace(y=y.reshape(shape))
        step._density = problem.density._replace(target=target._replace(panel=panel))
        return step.advance(position, 2)[0][-1]

    assert passes == geweke_passes(
        step.rng.normal(*target.priors[:, 1:3].T, (1500, 8)),
        simulate=lambda position: joint(*position).draw(step.rng),
        advance=advance,
        fit=lambda position, y: joint(*position).terms(y).sum(),
    )


# The graph, as PyMC and a subclass meet it


@pytest.mark.parametrize(
    "model",
    [
        mpp.BlackburnSherris(2, True),
        mpp.AFNS(observe="rates"),
        mpp.AFGNS(),
        mpp.AFRNS(True),
        mpp.AFUNS(),
        mpp.AffineGompertzMakeham(),
        mpp.CIR(2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_check_passes(model):
    mpp.testing.check_model(model, UNEVEN)


def test_the_check_passes_on_cohorts_with_the_exact_sampler():
    mpp.testing.check_model(mpp.AFRNS(), UNEVEN.rename(year="cohort"), method="mcmc")


def test_the_check_notices_replicates_that_are_too_wide(monkeypatch):
    exact = StateSpace._random

    def wider(self, a, b, noise, *rest, **options):
        return exact(self, a, b, 100 * noise, *rest, **options)

    monkeypatch.setattr(StateSpace, "_random", wider)
    with pytest.raises(AssertionError, match="times as wide"):
        mpp.testing.check_model(mpp.BlackburnSherris(1), UNEVEN)


def test_the_check_notices_a_free_variable_that_the_fit_lacks(monkeypatch):
    monkeypatch.setattr(mpp.AFRNS, "_completed", lambda model, fitted, rng: fitted.posterior)
    with pytest.raises(AssertionError, match="lacks r_pivot"):
        mpp.testing.check_model(mpp.AFRNS(), UNEVEN)


@pytest.mark.parametrize(
    "method", ["log_rates", "observe", "build", "loadings", "evaluate", "prior"]
)
def test_an_override_is_refused(method):
    changed = type("Changed", (mpp.AFRNS,), {method: lambda self, *arguments: None})
    with pytest.raises(TypeError, match=f"overrides {method}"):
        changed().fit(DANES, "mle")


def test_the_prior_of_fishers_z_has_its_own_name_and_warns_under_the_released_one():
    prior = mpp.Prior("Normal", mu=0.8, sigma=1e-3)
    options = {"method": "laplace", "draws": 10}
    fit = short_fit(mpp.AFRNS(True, priors={"correlation_z": prior}), UNEVEN, **options)
    _, shared_part, own_part = fit.posterior["sigma"].values.T
    assert_allclose(shared_part / np.hypot(shared_part, own_part), np.tanh(0.8), atol=0.005)
    with pytest.warns(mpp.FitWarning, match="Name it correlation_z"):
        released = short_fit(mpp.AFRNS(True, priors={"correlation": prior}), UNEVEN, **options)
    assert released.posterior["sigma"].equals(fit.posterior["sigma"])


# One observation model


@cache
def _weighted_fit(observe="average_force"):
    return short_fit(mpp.AFRNS(observe=observe), UNEVEN, draws=500)


def _repeated_draw(fit, count):
    """Return a fit that holds the first draw of another so many times."""
    fitted = Fitted.of(fit)
    return fitted.take(np.zeros(count, int)).as_fit(), fitted.take(np.zeros(1, int)).all_draws()


@pytest.mark.parametrize("observe", ["average_force", "rates"])
def test_densities_and_replicates_are_the_joint_gaussians(observe):
    model = mpp.AFRNS(observe=observe)
    fit, draw = _repeated_draw(_weighted_fit(observe), 2000)
    system = model._structure.systems(draw, 65)[0]
    weight = fit.constant_data["weight"].values
    joint = Joint(system, draw["x0"][0], 0.0, weight, observe != "rates")
    (observed,) = fit.observed_data.data_vars.values()
    by_cohort = np.lexsort([observed["age"], observed["year"]])

    def cells(result, group):
        return result[group][observed.name].values[0][:, by_cohort]

    terms = cells(mpp.log_likelihood(fit), "log_likelihood")
    assert_allclose(terms[0], joint.terms(observed.values[by_cohort]), atol=1e-7)
    options = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    by_pymc = pm.sample_posterior_predictive(fit, model.build(UNEVEN), **options)
    for result in (by_pymc, mpp.posterior_predictive(fit, 1)):
        innovations = joint.innovations(cells(result, "posterior_predictive"))
        products = innovations.T @ innovations / len(innovations)
        assert_allclose(products, np.eye(by_cohort.size), atol=5 * (2 / len(innovations)) ** 0.5)


@pytest.mark.parametrize("observe", ["average_force", "rates"])
def test_predictions_and_residuals_have_the_weighted_noise(observe):
    fit, draw = _repeated_draw(_weighted_fit(observe), 4000)
    given = {name: values[0] for name, values in draw.items() if name != "X"}
    variance = mpp.AFRNS(observe=observe).evaluate(UNEVEN, **given)["noise_variance"]
    weight = fit.constant_data["weight"].where(fit.constant_data["weight"] > 0)
    as_observed = mpp.average_force if observe != "rates" else lambda mx: mx

    mx = mpp.forecast(fit, 2, include_past=True, random_seed=1)
    past = mpp.rates(fit, predictive=True, random_seed=1)
    ahead = mpp.forecast(fit, 2, predictive=True, random_seed=1)
    noise = as_observed(xr.concat([past, ahead], "year")) - as_observed(mx)
    weights = weight.reindex(year=mx["year"]).fillna(weight.mean("year"))
    assert_allclose(noise.var(("chain", "draw")) * weights / variance, 1, rtol=0.1)

    seen = as_observed(UNEVEN["deaths"] / UNEVEN["exposure"])
    errors = (seen - as_observed(point(mpp.rates(fit)))) * np.sqrt(weight / variance)
    assert mpp.goodness_of_fit(fit)["deviance"] == pytest.approx(float((errors**2).sum()))
    residuals = mpp.residuals(fit)
    assert_allclose(residuals / residuals.std(), errors / errors.std())


def test_backtests_score_with_the_weights():
    """Weights of 100, with variances 100 times as large, give the same model."""

    def crps(weight):
        medians = {"r_pivot": 1e-5, "rc": 1e-6}
        priors = {
            name: mpp.Prior("LogNormal", mu=np.log(weight * median), sigma=1)
            for name, median in medians.items()
        }
        data = DANES.assign(weight=xr.full_like(DANES["deaths"], weight))
        options = {"method": "laplace", "draws": 100, "baselines": False, "cores": 1, **QUIET}
        scores = mpp.backtest(mpp.AFRNS(observe="rates", priors=priors), data, [2009], **options)
        return scores.query("quantity == 'log_mx'")["crps"].mean()

    assert crps(100) == pytest.approx(crps(1), rel=0.02)


def test_loglik_and_dic_are_at_the_mean_of_the_parameters():
    fit = _weighted_fit().copy()
    draws = Fitted.of(fit).all_draws()
    mean = {name: draws[name].mean(axis=0) for name in ("delta", "kappa", "x0", "r2")}
    mean |= {name: stats.gmean(draws[name]) for name in ("sigma", "r1", "rc")}
    weight = fit.constant_data["weight"].values
    joint = Joint(_system(mpp.AFRNS(), mean, 65), mean["x0"], 0.0, weight)
    y = mpp.average_force(UNEVEN["deaths"] / UNEVEN["exposure"]).values.T.ravel()[joint.seen]
    cells = mpp.log_likelihood(fit).log_likelihood["average_force"]

    measures = mpp.goodness_of_fit(fit)
    assert measures["loglik"] == pytest.approx(joint.terms(y).sum(), abs=1e-6)
    assert measures["p_dic"] == pytest.approx(2 * (measures["loglik"] - cells.sum("cell").mean()))


def test_a_mean_between_two_modes_is_not_passed_off_as_a_fit():
    """Factors that have changed places fit as well as before, but their mean does not."""
    fit = short_fit(mpp.BlackburnSherris(2), UNEVEN, method="laplace")
    for name in ("delta", "sigma", "kappa", "x0"):
        values = fit.posterior[name].values
        values[0] = values[0, :, ::-1]
    with pytest.warns(mpp.FitWarning, match="their mean fits worse"):
        mpp.goodness_of_fit(fit)


def test_an_ensemble_of_one_affine_model_has_its_penalty():
    model = mpp.Ensemble([mpp.AFRNS(observe="rates")])
    fit = short_fit(model, UNEVEN, method="laplace")
    (member,) = mpp.ensemble_members(fit).values()
    assert mpp.goodness_of_fit(fit)["p_dic"] == pytest.approx(mpp.goodness_of_fit(member)["p_dic"])


# Maximum likelihood and its bounds


def _simulated(parameters):
    system = _system(mpp.AFRNS(dependent=True), parameters, 60)
    y = Joint(system, parameters["x0"], 1e-10, np.ones((30, 40))).draw(np.random.default_rng(0))
    forces = xr.DataArray(y.reshape(40, 30).T, {"age": range(60, 90), "cohort": range(1880, 1920)})
    return mpp.rates_from_average_force(forces).to_dataset()


def test_a_perfect_correlation_is_named_as_a_bound():
    data = _simulated(TRUTH | {"sigma": [4e-4, 3e-4, 0]})
    with pytest.warns(mpp.FitWarning, match="is on a bound"):
        fit = mpp.AFRNS(dependent=True).fit(data, "mle", start=TRUTH)
    assert fit.posterior.attrs["on_bounds"] == "correlation_z[S,L]"


def test_vanishing_variances_are_named_and_a_regular_estimate_is_not():
    with pytest.warns(mpp.FitWarning, match="is on a bound"):
        fit = mpp.AFRNS().fit(danes((70, 77), (1998, 2012)), "mle")
    assert fit.posterior["sigma"].sel(sigma_entry="S") < 1e-8
    assert "sigma[S]" in fit.posterior.attrs["on_bounds"]
    assert "sigma[L]" not in fit.posterior.attrs["on_bounds"]
    assert "on_bounds" not in _recovered()[1].posterior.attrs


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        ({"kappa": [5, 0.01]}, r"kappa\[L\] from 5 to"),
        ({"sigma": [0, 0, 3e-4]}, r"sigma\[L\] from 0 to"),
        ({"sigma": [4e-4, 3e-4, 0]}, r"correlation_z\[S,L\] from"),
    ],
)
def test_a_start_out_of_bounds_is_moved_with_a_warning(change, moved):
    with pytest.warns(mpp.FitWarning, match=moved):
        fit = mpp.AFRNS(dependent=True).fit(_simulated(TRUTH), "mle", start=TRUTH | change)
    assert_allclose(fit.posterior["delta"], _recovered()[1].posterior["delta"], rtol=1e-3)


def test_a_search_starts_exactly_at_a_fits_own_variables():
    model = mpp.AFRNS()
    data = danes((70, 77), (1998, 2012))
    first = model.fit(data, "mle")
    start = {name: each.values[0, 0] for name, each in first.posterior.items() if name != "X"}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "start is on")
        again = model.fit(data, "mle", start=start)
    assert_allclose(mpp.rates(again), mpp.rates(first), rtol=1e-4)


@pytest.mark.parametrize("model", [mpp.AFRNS(), mpp.AFRNS(dependent=True), mpp.CIR(1)])
def test_mle_refuses_a_misspelt_prior(model):
    with pytest.raises(ValueError, match="no prior named detla"):
        model.fit(DANES, "mle", priors={"detla": mpp.Prior("Normal", mu=0, sigma=1)})


# Recovery, resampling and forecasts


@cache
def _recovered():
    model = mpp.AFRNS(dependent=True)
    data = _simulated(TRUTH)
    return model.fit(data, **QUIET), model.fit(data, method="mle")


def test_simulated_data_give_back_their_parameters():
    draws = _recovered()[0].posterior
    for name, truth in TRUTH.items():
        lower, upper = draws[name].quantile([0.002, 0.998], ("chain", "draw")).values
        assert ((lower < truth) & (truth < upper)).all(), name


@pytest.mark.parametrize("kind", ["innovations", "imputation"])
def test_resampling_has_about_the_posteriors_spread_and_resumes(kind):
    exact, best = _recovered()
    replicates = mpp.bootstrap(best, 60, kind, checkpoint="kept", cores=1, **QUIET).posterior
    # Imputed states fix delta almost exactly, so only the noise keeps its true spread there.
    for name in ("rc", "r2", "delta")[: 3 if kind == "innovations" else 2]:
        assert 0.6 < replicates[name].std() / exact.posterior[name].std() < 1.6
    next(Path("kept").glob("replicates_20*")).unlink()
    assert (
        mpp.bootstrap(best, 60, kind, checkpoint="kept", cores=1, **QUIET)
        .posterior["X"]
        .equals(replicates["X"])
    )
    with pytest.raises(mpp.DataError, match="other settings"):
        mpp.bootstrap(best, 61, kind, checkpoint="kept", **QUIET)


@pytest.mark.parametrize("model", [mpp.AFRNS(), mpp.RenshawHaberman(zero_cohort_trend=True)])
def test_a_search_resumes_from_its_checkpoint(model):
    first = model.fit(DANES, method="mle", checkpoint="kept")
    Path("kept/start_0.npz").write_bytes(b"cut off")
    assert mpp.rates(model.fit(DANES, method="mle", checkpoint="kept")).equals(mpp.rates(first))
    with pytest.raises(mpp.DataError, match="other data"):
        model.fit(DANES.isel(age=slice(1, None)), method="mle", checkpoint="kept")


def test_negative_forecasts_are_reported_and_as_frequent_as_the_closed_form_says():
    fit = _recovered()[1]
    with pytest.warns(mpp.FitWarning, match="% of these rates are negative"):
        mx = mpp.forecast(fit, 150, paths=10_000, random_seed=1).isel(cohort=-1)
    assert_allclose(
        (mx < 0).mean(("chain", "draw")), mpp.probability_negative(fit, 150, "rates"), atol=0.015
    )
    assert np.isfinite(mpp.life_expectancy(mx, 60, max_age=90)).all()


def test_cir_forecasts_stay_positive_around_their_mean():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpp.ConvergenceWarning)
        fit = mpp.CIR(1).fit(DANES, method="mle")
    paths = mpp.forecast_indexes(fit, 20, paths=20_000, random_seed=1)["X"]
    assert paths.min() > 0
    assert_allclose(
        paths.mean("draw"), mpp.forecast_indexes(fit, 20, central=True)["X"][:, 0], rtol=0.01
    )


def test_incomplete_cohorts_are_missing_cells():
    data = mpp.by_cohort(danes((70, 84), (1990, 2012)))
    with pytest.warns(mpp.DataWarning, match="no average force"):
        averaged = mpp.AFRNS().fit(data, method="mle")
    single = mpp.AFRNS(observe="rates").fit(data, method="mle")
    assert [mpp.goodness_of_fit(fit)["nobs"] for fit in (averaged, single)] == [
        15 * 23 - 105,
        15 * 23,
    ]
    assert np.isfinite(mpp.rates(averaged, [70, 90], predictive=True, random_seed=1)).all()
