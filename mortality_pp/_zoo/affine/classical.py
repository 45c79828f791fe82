"""Maximum likelihood from many starts, and the resampling of its estimate."""

import dataclasses
import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checkpoint import Arrays, Checkpoint
from ..._core.scalar_problem import Mode
from ..._errors import DataError
from ..._numerics import scalar_priors
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from . import kalman, kernel
from .problem import AffineProblem, climb, curvature

_STARTS, _KEPT_COHORTS = 40, 4


class Optimum(NamedTuple):
    parameters: Draws
    loglik: float
    converged: bool


class Maximiser:
    """Its coordinates are the posterior's, free of the priors' bounds and the rates' order."""

    def __init__(self, problem: AffineProblem):
        self.problem, self.structure = problem, problem.structure
        names = np.repeat(list(problem.sizes), list(problem.sizes.values()))
        positive = np.isin(
            names, ["sigma", "theta_P", "r_pivot", "rc", *["kappa"] * self.structure.square_root]
        )
        # A square-root state enters its own variance, so x0 cannot be solved for.
        extra = self.structure.size * self.structure.square_root
        rows = np.zeros((names.size + extra, 6))
        rows[:, 4], rows[:, 5] = np.where(np.append(positive, [True] * extra), 0, -np.inf), np.inf
        if not extra:  # Past these bounds a state is noise or explodes, and x0 overflows.
            rows[names == "kappa", 4:] = -1, 4
        self.target = problem.target._replace(
            priors=rows, goal=kernel.FREE if extra else kernel.PROFILE
        )
        spread = self._from_posterior(problem.guesses(200)).std(axis=0)
        self.scale = 0.1 * np.append(spread[: names.size], np.ones(extra))

    def _from_posterior(self, points: Floats) -> Floats:
        values = scalar_priors.to_bounded(self.problem.rows, points)
        if self.structure.square_root:
            first = [kernel.filtered_at(self.problem.target, row).means[1] for row in values]
            values = np.hstack([values, np.fmax(first, 0.01 * self.target.initial[0])])
        return scalar_priors.to_free(self.target.priors, values)

    def point_of(self, p: Draws) -> Floats:
        s, system = self.structure, self.structure.system(p, self.problem.base)
        unit = np.exp(-system.gamma * system.base * system.ageing)
        Delta, Sigma = system.Delta * unit / unit[:, None], system.Sigma / unit[:, None]
        drift = np.linalg.lstsq(
            self.target.basis.reshape(len(self.target.basis), -1).T, Delta.ravel()
        )[0]
        lengths = np.sqrt((Sigma[:, ::-1] ** 2).cumsum(axis=1)[:, ::-1]) + 1e-300
        partials = np.arctanh(np.clip(Sigma / lengths, -0.9999999, 0.9999999))[
            np.tril_indices(s.size * s.dependent, -1)
        ]
        noise = system.noise * (np.exp(self.target.pivot * system.noise[1]), 1, 1)
        values: list[Any] = [
            drift,
            lengths[:, 0],
            partials,
            system.kappa,
            p.get("theta_P", []),
            p.get("gamma", []),
            noise,
        ]
        return scalar_priors.to_free(
            self.target.priors,
            np.concatenate([*values, p["x0"] if s.square_root else []], axis=None),
        )

    def parameters(self, target: kernel.Target, point: Floats) -> Draws:
        values = scalar_priors.to_bounded(target.priors, point[None])[0]
        filtered = kernel.filtered_at(target, values)
        x0, squares = filtered.means[0], filtered.squares
        if target.goal == kernel.PROFILE:
            x0 = x0 - np.linalg.solve(squares[1:, 1:], squares[1:, 0])
        return self.structure.reported(kernel.system_of(target, values)[0], x0)

    def with_states(self, p: Draws) -> Draws:
        system = self.structure.system(p, self.problem.base)
        return p | {"X": kalman.from_known(system, self.target.panel, p["x0"]).means[1:].T}

    def _climb(self, start: Floats, guided: bool) -> Arrays:
        if guided:
            # The posterior keeps the first, long steps realistic, and for CIR it is smooth.
            start = climb(self.problem.target, start, self.problem.scale, 1)[0]
            start = self._from_posterior(start[None])[0]
        return dict(
            zip(
                ("point", "loglik", "converged"),
                climb(self.target, start, self.scale, 8),
                strict=True,
            )
        )

    def search(
        self, given: list[Draws] | None, checkpoint: Checkpoint, prefix: str = ""
    ) -> list[Optimum]:
        """Return the distinct optima, highest first, from the `given` starts or from the priors."""
        if given is not None:
            starts = [(self.point_of(p), False) for p in given]
        elif self.structure.square_root:
            starts = [(point, True) for point in self.problem.guesses(_STARTS // 4)]
        else:
            starts = [(point, True) for point in self.problem.guesses(_STARTS // 4, 1)]
            starts += [
                (point, False) for point in self._from_posterior(self.problem.guesses(_STARTS))
            ]
        found = [
            checkpoint.remember(f"{prefix}start_{i}", partial(self._climb, *start))
            for i, start in enumerate(starts)
        ]
        optima: list[Optimum] = []
        for each in sorted(found, key=lambda each: -each["loglik"]):
            if np.isfinite(each["loglik"]) and (
                not optima or each["loglik"] < optima[-1].loglik - 0.05
            ):
                p = self.structure.in_order(self.parameters(self.target, each["point"]))
                optima.append(Optimum(p, float(each["loglik"]), bool(each["converged"])))
        if not optima:
            raise DataError(
                "The likelihood is not finite at any start. Check the data, or give another start."
            )
        return optima

    def dependent_starts(self, simpler: "Maximiser", optima: list[Optimum]) -> list[Draws]:
        """Turn the best optima of the independent model into starts, in each order that matters."""
        plain, starts = simpler.structure, []
        orders = list(
            itertools.islice(
                itertools.permutations(range(len(plain.swappable))),
                6 if self.structure.links else 1,
            )
        )
        for optimum in optima[:3]:
            for order in orders:
                p = plain.reordered(optimum.parameters, order) if order else optimum.parameters
                starts.append(self.structure.reported(plain.system(p, self.problem.base), p["x0"]))
        return starts


@dataclasses.dataclass(frozen=True)
class Replicator:
    """One replicate of an estimate; its states are then filtered from the real data."""

    maximiser: Maximiser
    estimate: Draws
    kind: str

    def __call__(self, rng: np.random.Generator) -> Draws | None:
        maximiser, p, panel = self.maximiser, self.estimate, self.maximiser.target.panel
        s, innovations = maximiser.structure, np.full(panel.y.shape, np.nan)
        system, size = s.system(p, maximiser.problem.base), len(maximiser.problem.rows)
        filtered = kalman.from_known(system, panel, p["x0"], kalman.RECORD, innovations)
        states = kalman.backward(
            system.kappa, system.theta, filtered, kalman.FLOOR if s.square_root else -np.inf, rng
        )[0]
        target = maximiser.target._replace(
            priors=maximiser.target.priors[:size].copy(), initial=states, goal=kernel.COMPLETE
        )
        if self.kind == "innovations":
            pool = innovations[_KEPT_COHORTS:].copy()
            for row in innovations[_KEPT_COHORTS:]:
                # A cohort borrows from those that reach at least the same ages.
                row[:] = rng.choice(pool[(np.isfinite(pool) | np.isnan(row)).all(axis=1)])
            target = target._replace(panel=panel._replace(y=panel.y.copy()), goal=kernel.HELD)
            kalman.from_known(system, target.panel, states[0], kalman.REPLAY, innovations)
        point, height, converged = climb(
            target, maximiser.point_of(p)[:size], maximiser.scale[:size], 8
        )
        if not converged:
            return None
        if self.kind == "imputation":
            # Adding each imputation's own error gives the replicates Rubin's total variance.
            precision = curvature(target, point, maximiser.scale) + np.diag(
                (30 * maximiser.scale) ** -2
            )
            point = point + Mode.of(point, height, precision).root @ rng.standard_normal(size)
        found = maximiser.with_states(s.in_order(maximiser.parameters(target, point)))
        return found if np.isfinite(found["X"]).all() else None
