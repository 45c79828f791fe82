"""The three checks that a step method samples its graph's posterior."""

import numpy as np
from scipy import stats

from mortality_pp._compat import groups_of
from mortality_pp._sampling.drivers import start_point

from nuts_runs import moving_entries, quantiles_of, recorded_quantiles
from support import QUIET

# The chance that a correct sampler fails one whole check.
_FALSE_ALARM = 1e-4
# The comparison with NUTS must notice a shift of so many sds in any parameter.
NOTICED_SHIFT = 0.4


def _limit(comparisons):
    return stats.norm.isf(_FALSE_ALARM / 2 / comparisons)


def bound(model, data):
    """Return the model's problem, graph and step method, and the starting position."""
    model, prepared = model._bind(data, None)
    problem = model._problem(prepared)
    graph = model._graph_of(problem, prepared)
    step, start = problem.step(graph, 100, 1), start_point(graph, problem.start())
    return problem, graph, step, np.concatenate([start[var.name] for var in step.vars], axis=None)


def as_point(step, position):
    shapes = {var.name: var.type.shape for var in step.vars}
    parts = np.split(position, np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def assert_same_density(model, data, scatter=0.05, drawn_afterwards=()):
    """The step's log density, and the parameters it reports, are the graph's.

    The graph must have every parameter, but for states that it integrates out.
    """
    problem, graph, step, start = bound(model, data)
    names = [name for name in problem.layout.dims if name not in drawn_afterwards]
    assert set(names) <= set(graph.named_vars)
    reported = graph.replace_rvs_by_values([graph[name] for name in names])
    evaluate = graph.compile_fn(
        [*reported, *graph.logp(sum=False)], inputs=graph.value_vars, mode="FAST_COMPILE"
    )
    rng, heights, gaps = np.random.default_rng(0), [], []
    for _ in range(5):
        position = start + scatter * rng.standard_normal(start.size)
        point = as_point(step, position)
        outputs = evaluate(point)
        values, height = outputs[: len(names)], sum(term.sum() for term in outputs[len(names) :])
        heights.append(height)
        gaps.append(height - step.log_density(position))
        ours = problem.parameters({name: value[None, None] for name, value in point.items()}, rng)
        for name, value in zip(names, values, strict=True):
            np.testing.assert_allclose(
                np.ravel(ours[name]),
                np.ravel(value),
                1e-8,
                1e-12 * np.abs(value).max(),
                err_msg=name,
            )
    assert np.ptp(heights) > 0.01
    assert np.ptp(gaps) < 1e-6 + 1e-11 * np.abs(heights).max(), "the densities differ"


def _scores(draws, quantiles):
    """Return, for each entry, how many standard errors apart its shares below a quantile are."""
    ours = quantiles_of(draws, quantiles.cuts)
    moving = moving_entries(draws)
    errors = np.hypot(ours.errors, quantiles.errors)
    return np.abs(ours.shares - quantiles.shares)[:, moving] / errors[:, moving]


def _assert_has_quantiles(posterior, quantiles):
    """A posterior has these quantiles within Monte Carlo error, which is small enough to count.

    Moving any one of its entries by `NOTICED_SHIFT` must make the comparison fail.
    """
    scores = {name: _scores(draws, quantiles[name]) for name, draws in posterior.items()}
    scores = {name: each for name, each in scores.items() if each.size}
    limit = _limit(sum(each.size for each in scores.values()))
    for name, each in scores.items():
        assert each.max() < limit, f"the draws of {name} differ"
    for name in scores:
        shifted = posterior[name] + NOTICED_SHIFT * posterior[name].std(("chain", "draw"))
        least = _scores(shifted, quantiles[name]).max(axis=0).min()
        assert least > limit, f"too few effective draws to notice a shift of {name}: {least}"


def assert_same_draws(first, second):
    _assert_has_quantiles(first, {name: quantiles_of(draws) for name, draws in second.items()})


def assert_agrees_with_nuts(name, model, data, **options):
    """The step's draws agree with the run of NUTS that is recorded under this `name`."""
    quantiles = recorded_quantiles(name, model, data, **options)
    fit = model.fit(data, draws=2000, **QUIET)
    assert fit.posterior.attrs["sampler"] != "nuts"
    _assert_has_quantiles(groups_of(fit)["posterior"], quantiles)


def _keeps_the_joint(before, after, datasets, fit):
    rows = [
        np.append(position, fit(position, data))
        for positions in (before, after)
        for position, data in zip(positions, datasets, strict=True)
    ]
    old, new = np.split(stats.rankdata(rows, axis=0) / len(rows) - 0.5, 2)
    assert (np.abs(old - new) > 0.02).mean(axis=0).min() > 0.2, "the step hardly moves"
    changes = np.hstack([new - old, new**2 - old**2])
    scores = changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(len(changes))
    return np.abs(scores).max() < _limit(scores.size)


def geweke_passes(prior_draws, simulate, advance, fit):
    """Geweke's test, with independent replicates.

    If (position, data) comes from the joint distribution, so does (advance(position, data), data).
    The statistics are the position and `fit(position, data)`, the log-likelihood. Without that, a
    step that ignored its data would pass; every run proves that such a step fails.
    """
    before, after, datasets = [], [], []
    for position in prior_draws:
        before.append(position)
        datasets.append(simulate(position))
        after.append(advance(position.copy(), datasets[-1]))
    on_other_data = np.roll(after, 1, axis=0)
    assert not _keeps_the_joint(before, on_other_data, datasets, fit), "the data do not count"
    return _keeps_the_joint(before, after, datasets, fit)
