"""Geweke's test for the models that use the surface sampler."""

import numpy as np
from scipy import special

from mortality_pp._numerics import linear
from mortality_pp._surface.kernels import posterior, surface

from proofs import bound, geweke_passes


def _prior_draws(target, chart, count, rng):
    """Weigh candidate hyperparameters by their marginal; given them the values are normal."""
    blind = target._replace(cells=target.cells._replace(weight=0 * target.cells.weight))
    size = chart.blocks[-1, 2:4].sum()
    basis = np.array([linear.to_values(chart, unit) - chart.centre for unit in np.eye(size)])
    means, sds = target.hyperprior[:, 0], target.hyperprior[:, 1] ** -0.5
    shocks = rng.standard_normal((10 * count, means.size))
    candidates, logs = [], []
    for shock in shocks:
        hyper = means + sds * shock
        precision = posterior.process_precision(blind, hyper, np.arange(chart.centre.size))
        root = np.linalg.cholesky(basis @ (precision + np.diag(target.precision)) @ basis.T)
        pull = np.linalg.solve(
            root, basis @ posterior.log_conditional(blind, chart.centre, hyper)[1]
        )
        height = posterior.log_posterior(blind, chart.centre, hyper) + 0.5 * pull @ pull
        logs.append(height - np.log(root.diagonal()).sum() + 0.5 * shock @ shock)
        candidates.append((hyper, root, pull))
    for number in rng.choice(len(logs), count, p=special.softmax(logs)):
        hyper, root, pull = candidates[number]
        yield np.append(np.linalg.solve(root.T, pull + rng.standard_normal(size)), hyper)


def surface_geweke_passes(model, data, count=1500, bias=0.0, joint_move=True):
    """`bias` is added to the simulated predictor, which a sound test must notice."""
    problem, _, step, _ = bound(model, data)
    target, chart, rng = problem.target, problem.space.chart, np.random.default_rng(1)
    likelihood, hypers = model._likelihood, len(target.hyperprior)
    step.rng, step.tune = rng, False
    if not joint_move:
        plan = step._metric.collapse
        step._warmup.metric = step._metric._replace(collapse=plan._replace(chosen=plan.chosen[:0]))

    def predictor(position):
        return surface.predictor(target.surface, linear.to_values(chart, position[:-hypers]))

    def simulate(position):
        size = target.cells.size
        mean = likelihood.mean(size, likelihood.to_rate(predictor(position) + bias))
        return likelihood.simulate(size, mean, np.exp(position[-1]), rng)

    def advance(position, response):
        step._target = target._replace(cells=target.cells._replace(response=response))
        for size in (0.1, 0.3, 1.0):
            step._warmup.step_size = size
            position = step.advance(position, 4)[0][-1]
        return position

    def fit(position, response):
        given = (response, target.cells.size, predictor(position), np.exp(position[-1]))
        return likelihood.log_density(*given).sum()

    return geweke_passes(_prior_draws(target, chart, count, rng), simulate, advance, fit)
