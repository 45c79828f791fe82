"""How a Hamiltonian step tunes itself."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.step_methods.step_sizes import DualAverageAdaptation

from .._numerics.hmc import LARGEST_ANGLE, times
from .._numerics.hyper import Tuning
from .._numerics.jit import Floats
from .._numerics.linear import Chart, project, to_values
from .space import Space

_QUARTER_TURN = math.pi / 2
_LARGEST_STEP = 2 * LARGEST_ANGLE  # From here on, every jittered step is the largest angle.
_WINDOW_ENDS = (0.1, 0.3, 0.55, 0.85)
_SHORTEST_WINDOW = 15
_MOST_SWEEPS = 24


def _trend_directions(chart: Chart) -> Floats:
    """Return each block's level, slope and bend: the directions in which ridges lie."""
    directions = []
    for first, size in chart.blocks[:, :2]:
        shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), 2).T
        for shape in shapes if size > 3 else np.eye(size):
            direction = np.zeros(chart.centre.size)
            direction[first : first + size] = shape
            directions.append(direction)
    return np.array(directions)


def _persistence(series: Floats) -> float:
    """Return the columns' largest lag-one autocorrelation, less what chance adds to a maximum."""
    centred = series - series.mean(axis=0)
    each = (centred[1:] * centred[:-1]).sum(axis=0) / ((centred**2).sum(axis=0) + 1e-300)
    largest = each.max(initial=0)
    return largest - math.sqrt(2 * math.log(max(each.size, 1)) / len(series)) * (1 - largest**2)


class Warmup:
    """The settings of one chain, and their adaptation.

    The step size follows the acceptance rate throughout. After each window the
    chain asks whether its draws were nearly independent. Where they were not, the
    posterior is far from the Gaussian at its mode, and the chain falls back on a
    metric averaged over where it has been, longer paths and more sweeps a draw.
    """

    def __init__(
        self,
        approximate: Callable[[Floats, Floats], Any],
        space: Space,
        metric: Any,
        tune: int,
        effort: int,
    ):
        self._approximate, self._space, self._effort = approximate, space, effort
        self.metric = metric
        self.tuning = Tuning.around(metric.reference, 0.35)
        self.step_size, self.duration, self.sweeps = LARGEST_ANGLE, _QUARTER_TURN, effort
        self._acceptance_goal = 0.85 if effort == 1 else 0.93
        self._ends = [round(tune * fraction) for fraction in _WINDOW_ENDS]
        self._window: list[Floats] = []
        self._draws = 0
        self._restart_step_size()

    def _restart_step_size(self) -> None:
        self._averager = DualAverageAdaptation(
            self.step_size / 5, self._acceptance_goal, gamma=0.15, k=0.75, t0=10
        )

    def observe(self, position: Floats, acceptance: float) -> None:
        if self.step_size >= _LARGEST_STEP:
            # Larger steps change nothing, so credit earned here would only delay a retreat.
            acceptance = min(acceptance, self._acceptance_goal)
        self._averager.update(acceptance, tune=True)
        self.step_size = min(float(self._averager.current(tune=True)), _LARGEST_STEP)
        self._window.append(position)
        self._draws += 1
        if self._draws in self._ends:
            if self._draws > self._ends[0] and len(self._window) >= _SHORTEST_WINDOW:
                self._review(np.array(self._window), last=self._draws == self._ends[-1])
            self._window = []

    def finish(self) -> None:
        if self._draws:
            self.step_size = min(float(self._averager.current(tune=False)), _LARGEST_STEP)

    def _review(self, positions: Floats, last: bool) -> None:
        count = positions.shape[1] - self.metric.reference.size
        hyper = positions[:, count:]
        values = np.array([to_values(self._space.chart, row[:count]) for row in positions])
        directions = _trend_directions(self.metric.root.chart)
        expected = self._expected_spread(directions)
        directions = directions[expected > 1e-9 * (np.abs(directions) @ values.std(axis=0))]
        trends = values @ directions.T
        persistence = max(_persistence(values), _persistence(trends), _persistence(hyper))
        slow = persistence > 0.4
        if not last and (slow or self.step_size < LARGEST_ANGLE):
            spaced = np.linspace(0, len(values) - 1, 12).astype(int)
            self.metric = self._approximate(values[spaced], hyper.mean(axis=0))
            self._restart_step_size()
        self.tuning = Tuning.from_draws(hyper)
        before = self.duration
        reach = (trends.std(axis=0) / self._expected_spread(directions)).max(initial=0)
        if not last:
            self.duration = _QUARTER_TURN * (min(reach, 15) if reach > 1.5 else 1)
        if slow and self.duration < 1.5 * before:
            # The first review's new proposals mend much of what it finds.
            slowest = 0.54 if self._draws == self._ends[1] else 0.75
            needed = math.log(0.3) / math.log(min(persistence, slowest))
            self.sweeps = min(math.ceil(self.sweeps * needed), _MOST_SWEEPS * self._effort)

    def _expected_spread(self, directions: Floats) -> Floats:
        chart = self.metric.root.chart
        loadings = (project(row, chart.blocks, chart.basis) for row in directions)
        return np.array([np.linalg.norm(times(self.metric.root, row)) for row in loadings])
