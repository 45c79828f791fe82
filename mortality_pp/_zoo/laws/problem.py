"""A law bound to its data: the posterior, and the maximum of the likelihood."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ..._core import priors
from ..._core.dispersion import LARGEST_LOG_DISPERSION
from ..._core.likelihoods import Likelihood, Observations
from ..._core.priors import Prior
from ..._core.problem import Layout
from ..._core.scalar_problem import Mode, ScalarProblem, prior_draws, prior_row
from ..._errors import DataError, listing
from ..._numerics import likelihood, scalar_priors
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.scouting import Density
from . import kernel
from .curve import curve_of, symbolic_rates
from .fitting import climb, slopes


class LawTerms(NamedTuple):
    """A formula and the `names` of its parameters; `priors` adds any dispersion after them."""

    formula: str
    names: list[str]
    priors: Mapping[str, Prior]
    likelihood: Likelihood
    constrained: bool


class LawProblem(ScalarProblem):
    advice = "tighter priors, a law with fewer parameters, or ages that suit this one"

    def __init__(self, law: LawTerms, data: xr.Dataset):
        self.observations = cells = Observations.of(data, law.likelihood)
        self._formula = law.formula
        self._names = law.names
        self._constrained = law.constrained
        self.priors = law.priors
        self._ages = data["age"].values[cells.used.values]
        self._curve = curve_of(
            self._formula, self._names, self._ages, data["age_width"].values[cells.used.values]
        )
        self._rows = np.concatenate([prior_row(prior, name) for name, prior in self.priors.items()])
        if len(self._rows) > len(self._names) and tuple(self._rows[-1, -2:]) != (0, np.inf):
            raise ValueError(
                f"{list(self.priors)[-1]} needs a prior on all positive numbers, such as LogNormal."
            )
        arrays = (np.array(part) for part in (cells.response, cells.size, cells.weight))
        self.target = kernel.Target(
            self._curve,
            likelihood.Cells(cells.likelihood.code, *arrays),
            cells.likelihood.on_odds,
            self._rows,
        )
        self.density = Density(self.target, kernel.log_density, kernel.moves)
        self.layout = Layout(dict.fromkeys(self.priors, ()), {})
        self._unbounded = np.array([[-np.inf], [np.inf]]) * np.ones(len(self._rows))

    def _starts(self, count: int) -> Floats:
        """Return points drawn from the priors, moved to fit the crude log rates roughly."""
        size, cells = len(self._names), self.observations
        starts = prior_draws(self._rows[: len(self._names)], 4 * count, np.random.default_rng(0))
        crude, weight = (
            cells.likelihood.crude_rate(cells.response, cells.size),
            np.ones(cells.size.size),
        )
        if cells.likelihood.response_name == "deaths":
            crude, weight = (
                (cells.response + 0.3) / cells.size,
                1 / (0.03 + 1 / (cells.response + 0.1)),
            )
        # Least squares climbs from afar in a few steps, where a count likelihood crawls.
        guide = likelihood.Cells(
            likelihood.GAUSSIAN, np.log(crude), cells.size.copy(), weight * 10 / weight.mean()
        )
        rows = np.vstack([self._rows[:size], [scalar_priors.FLAT, 0, 0, 0, -np.inf, np.inf]])
        target, starts = (
            kernel.Target(self._curve, guide, False, rows),
            np.pad(starts, ((0, 0), (0, 1))),
        )
        box = np.pad(self._unbounded[:, :size], ((0, 0), (0, 1)))
        heights = climb(target, starts, box, 1.0, 0)[1][:, 0]
        if not np.isfinite(heights).any():
            rates = kernel.rates(
                self._curve, scalar_priors.to_bounded(rows, starts)[:, :size].copy()
            )
            sound = (rates > 0) & (rates < 1e100) & (rates > 1e-200)
            raise DataError(
                "The law gives no positive rate at age "
                f"{listing(self._ages[sound.mean(axis=0) <= sound.mean(axis=0).min()])}. "
                "Leave those ages out, or give priors that suit the formula."
            )
        starts = starts[np.isfinite(heights)][:count]
        near = climb(target, starts, box, 1.0, 3 + size)[0]
        if len(self._rows) == size:
            return near[:, :size].copy()
        near[:, size] = -3.0 if self.target.cells.family == likelihood.GAUSSIAN else 4.0
        return near

    def _find_modes(self) -> list[Mode]:
        starts = self._starts(3 * len(self._names))
        points, outcomes = climb(self.target, starts, self._unbounded, 1.0, 200)
        # The rough fit draws most starts to one mode, which need not be the highest.
        raw = np.hstack(
            [
                prior_draws(self._rows[: len(self._names)], len(starts), np.random.default_rng(1)),
                starts[:, len(self._names) :],
            ]
        )
        more = climb(self.target, raw, self._unbounded, 1.0, 100)
        points, outcomes = np.vstack([points, more[0]]), np.vstack([outcomes, more[1]])
        points = points[np.unique(outcomes[:, 0].round(1), return_index=True)[1][-8:]]
        points, outcomes = climb(self.target, points, self._unbounded, 1.0, 2000)
        heights = outcomes[:, 0]
        best = np.unique(heights.round(1), return_index=True)[1]
        return [
            Mode.of(points[i], heights[i], slopes(self.target, points[i], 1.0)[1])
            for i in best
            if heights[i] > heights.max() - 20
        ]

    def graph(self) -> pm.Model:
        with pm.Model(model=None) as graph:
            values = {name: priors.variable(prior, name) for name, prior in self.priors.items()}
            m = symbolic_rates(self._formula, self._curve, values)
            likelihood = self.observations.likelihood
            name = likelihood.dispersion_name
            eta = pt.log(pt.expm1(m) if likelihood.on_odds else m)
            self.observations.add_to_graph(eta, likelihood.spread(values[name]) if name else None)
        return graph

    def _named(self, points: Floats, rng: np.random.Generator | None = None) -> Draws:
        return dict(zip(self.priors, scalar_priors.to_bounded(self._rows, points).T, strict=True))

    def start(self) -> Draws:
        return {name: values[0] for name, values in self._named(self.modes[0].point[None]).items()}

    def _natural(self) -> tuple[kernel.Target, Floats]:
        """Return the likelihood of the plain parameters and the log dispersion, and their box."""
        size, rows, box = len(self._names), np.zeros(self._rows.shape), self._unbounded.copy()
        rows[:, -2:] = box.T
        if self._constrained:
            box[:, :size] = self._rows[:size, -2:].T
        box[:, size:] = [[-40.0], [LARGEST_LOG_DISPERSION]]
        return self.target._replace(priors=rows), box

    def maximum(
        self, start: Mapping[str, Any] | None = None, response: Floats | None = None
    ) -> tuple[Draws, bool]:
        """Maximise the likelihood, from `start` or by a search; also say whether that converged."""
        size, (target, box) = len(self._names), self._natural()
        if response is not None:
            target = target._replace(cells=target.cells._replace(response=response))
        if start is None:
            starts = self._starts(12 * size)
            far, outcomes = climb(self.target, starts, self._unbounded, 1e-3, 300)
            far = far[np.unique(outcomes[:, 0].round(2), return_index=True)[1][-12:]]
            starts = np.vstack([far, starts[: 12 if self._constrained else None]])
            starts[:, :size] = scalar_priors.to_bounded(self._rows, starts)[:, :size]
        else:
            starts = np.array(
                [
                    [start[name] for name in self._names]
                    + [np.log(start.get(name, 1.0)) for name in list(self.priors)[size:]]
                ],
                float,
            )
        points, outcomes = climb(target, np.clip(starts, *box), box, 0.0, 500)
        best = np.argsort(outcomes[:, 0])[-3:]
        points, outcomes = climb(
            target, points[best], box, 0.0, 20_000 if response is None else 1500
        )
        point, (_, converged) = points[outcomes[:, 0].argmax()], outcomes[outcomes[:, 0].argmax()]
        if not np.isfinite(outcomes[:, 0].max()):
            raise DataError(
                "At start the law does not give a positive rate at every age. Choose another."
            )
        point[size:] = np.exp(point[size:])
        return dict(zip(self.priors, point, strict=True)), bool(converged)
