"""The affine models' step method, against their graph."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import mortality_pp as mpp
from mortality_pp._core.engine import Fitted
from mortality_pp._numerics import scalar_priors
from mortality_pp._zoo.affine import frame, kernel
from mortality_pp._zoo.affine.problem import AffineProblem
from mortality_pp._zoo.affine.states import Dynamics
from mortality_pp._zoo.affine.step import density_in

from affine_support import TRUTH, UNEVEN, Joint, recovered
from nuts_runs import log_density_by_name
from proofs import assert_agrees_with_nuts, assert_same_density, bound, geweke_passes
from support import danes, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::mortality_pp.FitWarning")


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


@pytest.mark.parametrize(
    "model",
    [
        mpp.BlackburnSherris(3, True),
        mpp.AFGNS(True, observe="rates"),
        mpp.AffineGompertzMakeham(True),
        mpp.AFUNS(
            True,
            priors={
                "sigma": mpp.Prior("Uniform", lower=1e-5, upper=0.01),
                "correlation_z": mpp.Prior("TruncatedNormal", mu=0, sigma=1, upper=1),
            },
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_frame_inverts_and_has_the_volume_of_its_differences(model):
    """The density proof cannot see this volume, which it adds and takes away again."""
    problem = model._problem(model._bind(UNEVEN, None)[1])
    centre = np.median(problem.guesses(50), axis=0)
    chosen = frame.Frame.at(problem.target, centre)
    for noise in np.random.default_rng(0).standard_normal((3, centre.size)):
        free = centre + 0.1 * problem.scale * noise
        back, log_volume = frame.from_frame(chosen, frame.to_frame(chosen, free))
        np.testing.assert_allclose(back, free, atol=1e-7)
        steps = np.diag(1e-3 * problem.scale)
        changes = [
            frame.to_frame(chosen, free + h) - frame.to_frame(chosen, free - h) for h in steps
        ]
        expected = np.linalg.slogdet(2 * steps)[1] - np.linalg.slogdet(changes)[1]
        assert log_volume == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("model", [mpp.AffineGompertzMakeham(True), mpp.CIR(2)])
def test_the_samplers_graph_and_its_draws_of_x0_make_up_the_public_graph(model):
    """Since p(parameters, x0, y) = p(parameters, y) p(x0 | parameters, y)."""
    fitted = Fitted.of(short_fit(model, UNEVEN, method="laplace", draws=2))
    problem = model._problem(fitted.data)
    public = log_density_by_name(model.build(UNEVEN))
    samplers = log_density_by_name(model._graph_of(problem, fitted.data))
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
        "afrns",
        mpp.AFRNS(True, observe="rates"),
        danes((70, 84), (2005, 2012)),
        tune=400,
        draws=1000,
    )


def test_draws_of_the_graphs_own_variables_give_back_the_reported_parameters():
    """That is how a run of NUTS becomes a fit."""
    model = mpp.AffineGompertzMakeham(True)
    fitted = Fitted.of(short_fit(model, UNEVEN, method="laplace", draws=3))
    problem = model._problem(fitted.data)
    free = [each.name for each in model._graph_of(problem, fitted.data).free_RVs]
    found = problem.from_nuts(fitted.posterior[free], np.random.default_rng(0))
    for name in found.keys() - {"x0", "X"}:
        np.testing.assert_allclose(found[name], fitted.draws(name), rtol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("dependent", "weight", "passes"),
    [(False, 1, True), (True, 1, True), (True, 3, False)],
    ids=["right", "right in a frame", "broken"],
)
def test_geweke(dependent, weight, passes):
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
    problem, _, step, _ = bound(mpp.AFRNS(dependent, priors=priors), danes((65, 72), (2008, 2012)))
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
        step._density = density_in(step._frame._replace(target=target._replace(panel=panel)))
        return step.advance(position, 2)[0][-1]

    assert passes == geweke_passes(
        step.rng.normal(*target.priors[:, 1:3].T, (1500, len(target.priors))),
        simulate=lambda position: joint(*position).draw(step.rng),
        advance=advance,
        fit=lambda position, y: joint(*position).terms(y).sum(),
    )


def test_simulated_data_give_back_their_parameters():
    draws = recovered("mcmc").posterior
    for name, truth in TRUTH.items():
        lower, upper = draws[name].quantile([0.002, 0.998], ("chain", "draw")).values
        assert ((lower < truth) & (truth < upper)).all(), name
