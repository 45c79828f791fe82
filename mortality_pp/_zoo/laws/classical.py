"""The maximum of a law's likelihood, and the bounds that hold it back.

A point holds the law's plain parameters, and then the logarithm of any dispersion.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._core.dispersion import LARGEST_LOG_DISPERSION
from ..._errors import DataError
from ..._numerics import scalar_priors
from ..._numerics.jit import Floats
from ..._numerics.scalar_priors import LOWER
from .fitting import climb, height_at, slopes
from .problem import FLAT_ROW, LawProblem, no_bounds, one_of_each_height

# A variance below this is the rounding of an exact fit.
_LEAST_LOG_DISPERSION = -40.0

_STARTS_PER_PARAMETER = 12
# The first climbs keep a trace of the priors, so that they do not run off along a ridge.
_TRACE_OF_BELIEF = 1e-3
_GUIDED_ITERATIONS = 300
_SEMI_FINALISTS = 12
_SEMI_FINAL_ITERATIONS = 500
_FINALISTS = 3
_FINAL_ITERATIONS = 20_000
_REFIT_ITERATIONS = 1500

# Enough to see where a parameter is heading, and cheap beside a fit.
_PROBING_ITERATIONS = 60
# A parameter is on its bound if putting it there costs less log-likelihood than this.
_NO_LOSS = 1e-6

Values = Mapping[str, float]


class Maximum(NamedTuple):
    parameters: dict[str, float]
    converged: bool


class Pressure(NamedTuple):
    """A parameter on its `bound`. Let go, it moves to `wanted`, for a `gain` in log-likelihood."""

    name: str
    bound: float
    wanted: float
    gain: float


class LawLikelihood:
    """If `constrained`, each parameter stays within the range of its prior."""

    def __init__(self, problem: LawProblem, constrained: bool):
        self._problem = problem
        self._constrained = constrained
        self._names = list(problem.priors)
        self._law = slice(len(problem.law_names))
        self._dispersion = slice(len(problem.law_names), None)
        self._target = problem.target._replace(priors=np.tile(FLAT_ROW, (len(self._names), 1)))
        self._box = no_bounds(len(self._names))
        if constrained:
            self._box[:, self._law] = problem.target.priors[self._law, LOWER:].T
        self._box[:, self._dispersion] = [[_LEAST_LOG_DISPERSION], [LARGEST_LOG_DISPERSION]]

    def _point(self, parameters: Values) -> Floats:
        """Only the dispersion may be left out."""
        point = np.array([parameters.get(name, 1.0) for name in self._names], float)
        point[self._dispersion] = np.log(point[self._dispersion])
        return point

    def _parameters(self, point: Floats) -> dict[str, float]:
        values = np.append(point[self._law], np.exp(point[self._dispersion]))
        return dict(zip(self._names, values.tolist(), strict=True))

    def outside(self, parameters: Values) -> dict[str, float]:
        """Return the bound of each parameter that lies beyond it."""
        point = self._point(parameters)
        nearest = np.clip(point, *self._box)
        bounds = zip(self._parameters(nearest).items(), nearest != point, strict=True)
        return {name: bound for (name, bound), is_beyond in bounds if is_beyond}

    def _searched_starts(self) -> Floats:
        posterior = self._problem.target
        rough = self._problem.rough_fits(_STARTS_PER_PARAMETER * len(self._problem.law_names))
        free = no_bounds(len(self._names))
        tops, heights, _ = climb(posterior, rough, free, _TRACE_OF_BELIEF, _GUIDED_ITERATIONS)
        tops = tops[one_of_each_height(heights, 2)[-_SEMI_FINALISTS:]]
        # Without bounds the highest top may lie far from those within them, so all starts go on.
        starts = np.vstack([tops, rough[:_SEMI_FINALISTS] if self._constrained else rough])
        starts[:, self._law] = scalar_priors.to_bounded(posterior.priors, starts)[:, self._law]
        return starts

    def maximum(self, start: Values | None = None, response: Floats | None = None) -> Maximum:
        """Climb from `start`, or search. A `response` replaces that of the data."""
        target = self._target
        if response is not None:
            target = target._replace(cells=target.cells._replace(response=response))
        starts = self._searched_starts() if start is None else self._point(start)[None]
        starts = np.clip(starts, *self._box)
        points, heights, _ = climb(target, starts, self._box, 0.0, _SEMI_FINAL_ITERATIONS)

        finalists = points[np.argsort(heights)[-_FINALISTS:]]
        iterations = _FINAL_ITERATIONS if response is None else _REFIT_ITERATIONS
        points, heights, converged = climb(target, finalists, self._box, 0.0, iterations)
        best = heights.argmax()
        if not np.isfinite(heights[best]):
            raise DataError(
                "At start the law does not give a positive rate at every age. Choose another."
            )
        return Maximum(self._parameters(points[best]), bool(converged[best]))

    def _probe(self, point: Floats, box: Floats) -> tuple[Floats, float]:
        points, heights, _ = climb(self._target, point[None], box, 0.0, _PROBING_ITERATIONS)
        return points[0], heights[0]

    def top_near(self, parameters: Values) -> dict[str, float]:
        """Return where a short climb from these parameters ends."""
        start = np.clip(self._point(parameters), *self._box)
        return self._parameters(self._probe(start, self._box)[0])

    def pressures(self, parameters: Values) -> list[Pressure]:
        """List the parameters of a maximum that lie on a bound, the hardest pressed first."""
        point = self._point(parameters)
        height = height_at(self._target, point, 0.0)
        gradient, _ = slopes(self._target, point, 0.0)
        found = []
        for k, name in enumerate(self._names):
            # A climb may stop a rounding error short of the bound that it is heading for.
            lower, upper = self._box[:, k]
            at_bound = point.copy()
            if point[k] not in (lower, upper):
                at_bound[k] = lower if gradient[k] < 0 else upper
                has_effect = gradient[k] != 0 and np.isfinite(at_bound[k])
                if not has_effect or height_at(self._target, at_bound, 0.0) < height - _NO_LOSS:
                    continue
            opened = self._box.copy()
            if name in self._problem.law_names:
                opened[:, k] = [-np.inf, np.inf]
            freed, reached = self._probe(point, opened)
            bound = self._parameters(at_bound)[name]
            found.append(Pressure(name, bound, self._parameters(freed)[name], reached - height))
        return sorted(found, key=lambda pressure: -pressure.gain)
