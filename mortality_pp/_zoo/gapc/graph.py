"""The PyMC model of a surface."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from .. import priors

if TYPE_CHECKING:
    from .bayes import SurfaceProblem


def _vector(problem: "SurfaceProblem", name: str) -> Any:
    """Add a parameter, and return it flat."""
    prior, dims, shape = problem.priors[name], problem.layout.dims[name], problem.layout.shape(name)
    if name not in problem.whitened:
        return priors.variable(prior, name, dims).ravel()
    basis = linalg.block_diag(*(problem.bases[block] for block in problem.design.named(name)))
    free = pm.Flat(f"{name}_free", shape=basis.shape[1])
    flat = problem.space.centre[problem.positions[name]] + pt.dot(basis, free)
    value = pm.Deterministic(name, flat.reshape(shape) if len(shape) > 1 else flat, dims=dims)
    pm.Potential(f"{name}_prior", priors.log_density(prior, name, value, shape))
    return flat


def build(problem: "SurfaceProblem") -> pm.Model:
    """Build the graph. Its value variables come in the order that the step method expects."""
    design, layout, (ages, years) = problem.design, problem.layout, problem.design.shape
    coords = {dim: layout.coords[dim] for dims in layout.dims.values() for dim in dims}
    with pm.Model(coords=coords) as graph:
        flat = {name: _vector(problem, name) for name in problem.positions}
        estimated = {}
        for name in flat:
            blocks = design.named(name)
            for row, block in enumerate(blocks):
                whole = len(blocks) == 1
                estimated[block.first] = (
                    flat[name] if whole else flat[name][row * block.size : (row + 1) * block.size]
                )
        for process in problem.processes:
            series = [
                estimated[process.first + i * process.times.size]
                for i in range(process.naming.series)
            ]
            process.add_to_graph(series, flat, problem.priors)
        dispersion = None
        if problem.dispersion:
            dispersion = priors.variable(
                problem.priors[problem.dispersion], problem.dispersion, positive=True
            )

        def factor(first: int, size: int) -> Any:
            return estimated.get(first, design.template[first : first + size])

        parts = [
            sum(
                (factor(left, ages)[:, None] * factor(right, years) for left, right in terms),
                pt.zeros((ages, years)),
            )
            for terms in design.surface.products
        ]
        eta = design.surface.offset + (pt.concatenate(parts) if len(parts) > 1 else parts[0])
        for gamma in design.named("gamma"):
            eta += factor(gamma.partner, ages)[:, None] * flat["gamma"][
                design.surface.cohort.ravel()
            ].reshape((ages, years))
        used = design.observations.used.values.ravel()
        design.observations.add_to_graph(
            eta.ravel() if used.all() else eta.ravel()[np.flatnonzero(used)], dispersion
        )
    return graph
