"""The three checks that a step method samples its graph's posterior."""

import warnings

import arviz as az
import numpy as np
from scipy import stats

import mortality_pp as mpp

from support import QUIET

# The chance that a correct sampler fails one whole check.
_FALSE_ALARM = 1e-4


def _limit(comparisons):
    return stats.norm.isf(_FALSE_ALARM / 2 / comparisons)


def bound(model, data):
    """Return the model's problem, graph and step method, and the starting position."""
    model, prepared = model._bind(data, None)
    problem = model._problem(prepared)
    graph = problem.graph()
    start, parts = problem.start(), []
    for variable in graph.free_RVs:
        value, transform = np.asarray(start[variable.name]), graph.rvs_to_transforms[variable]
        if transform is not None:
            value = transform.forward(value, *variable.owner.inputs).eval(mode="FAST_COMPILE")
        parts.append(value)
    return problem, graph, problem.step(graph, 100, 1), np.concatenate(parts, axis=None)


def as_point(graph, position):
    shapes = {var.name: var.type.shape for var in graph.value_vars}
    parts = np.split(position, np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def assert_same_density(model, data, scatter=0.05):
    """The step's log density, and the parameters it reports, are the graph's."""
    problem, graph, step, start = bound(model, data)
    reported = [var for var in graph.unobserved_value_vars if var.name in problem.layout.dims]
    evaluate = graph.compile_fn(
        [graph.logp(), *reported], inputs=graph.value_vars, mode="FAST_COMPILE"
    )
    rng, heights, gaps = np.random.default_rng(0), [], []
    for _ in range(5):
        position = start + scatter * rng.standard_normal(start.size)
        point = as_point(graph, position)
        height, *values = evaluate(point)
        heights.append(height)
        gaps.append(height - step.log_density(position))
        ours = problem.parameters({name: value[None, None] for name, value in point.items()}, rng)
        for variable, value in zip(reported, values, strict=True):
            np.testing.assert_allclose(
                np.ravel(ours[variable.name]), np.ravel(value), rtol=1e-8, atol=1e-12
            )
    assert np.ptp(heights) > 0.01
    assert np.ptp(gaps) < 1e-6 + 1e-11 * np.abs(heights).max()


def _mean_and_error(draws):
    ess = az.ess(draws.to_dataset(name="x"), method="mean")["x"]
    return draws.mean(("chain", "draw")).values, (draws.std(("chain", "draw")) / ess**0.5).values


def assert_same_draws(first, second):
    """The shares of draws below three quantiles agree within Monte Carlo error."""
    scores = {}
    for name, ours in first.posterior.data_vars.items():
        theirs = second.posterior[name]
        ours, theirs = (
            type(x)(x.values.reshape(*x.shape[:2], -1), dims=("chain", "draw", "entry"))
            for x in (ours, theirs)
        )
        moving = (ours.std(("chain", "draw")) > 1e-10 * abs(ours).max()).values
        for level in (0.1, 0.5, 0.9) if moving.any() else ():
            pooled = np.concatenate([x.values.reshape(-1, moving.size) for x in (ours, theirs)])
            cut = np.quantile(pooled, level, axis=0)
            (a, a_error), (b, b_error) = (
                _mean_and_error(1.0 * (x < cut)[..., moving]) for x in (ours, theirs)
            )
            scores[name, level] = np.abs(a - b) / np.hypot(a_error, b_error)
    worst = max(scores, key=lambda key: scores[key].max())
    assert scores[worst].max() < _limit(sum(score.size for score in scores.values())), worst


def assert_agrees_with_nuts(model, data, **nuts):
    fit = model.fit(data, **QUIET)
    assert fit.posterior.attrs["sampler"] != "nuts"
    with warnings.catch_warnings():
        # Slow mixing of NUTS only widens the Monte Carlo error.
        warnings.simplefilter("ignore", mpp.ConvergenceWarning)
        check = model.fit(data, method="nuts", cores=1, **QUIET, **nuts)
    assert check.posterior.attrs["min_ess_bulk"] > 100
    assert_same_draws(fit, check)


def geweke_passes(prior_draws, simulate, advance, fit=None):
    """Geweke's test, with independent replicates.

    If (position, data) comes from the joint distribution, so does (advance(position, data), data).
    `fit(position, data)` is a further statistic, such as the log-likelihood.
    """
    before, after = [], []
    for position in prior_draws:
        data = simulate(position)
        for rows, each in ((before, position), (after, advance(position.copy(), data))):
            rows.append(np.append(each, fit(each, data)) if fit else each)
    ranks = stats.rankdata(np.concatenate([before, after]), axis=0) / (2 * len(before)) - 0.5
    old, new = np.split(ranks, 2)
    assert (np.abs(old - new) > 0.02).mean(axis=0).min() > 0.2, "the step hardly moves"
    changes = np.hstack([new - old, new**2 - old**2])
    scores = changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(len(changes))
    return np.abs(scores).max() < _limit(scores.size)
