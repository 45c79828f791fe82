"""An affine model bound to its data: its priors, coordinates and posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize

from ..._core import priors
from ..._core.likelihoods import Observations
from ..._core.priors import Prior
from ..._core.scalar_problem import Mode, ScalarProblem, prior_draws, prior_row
from ..._data.dataset import time_of
from ..._errors import DataError
from ..._numerics import scalar_priors
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from ..._sampling.scouting import Density
from . import graph, kalman, kernel
from .panel import Rates, panel_of, typical_rates
from .structure import Structure, stacked

_PIVOT = 0.88  # The noise is best known at this share of the ages.
_MODE_STARTS = 24


def _around(median: Any, log_sd: float) -> Prior:
    return Prior("LogNormal", mu=np.log(median), sigma=log_sd)


def climb(
    target: kernel.Target, start: Floats, scale: Floats, rounds: int = 3
) -> tuple[Floats, float, bool]:
    """Run BFGS, and restart it until that gains nothing. Return the point, height and success."""
    point, height = start, kernel.log_density(target, start)

    def depth(shift: Floats) -> tuple[float, Floats]:
        value, gradient = kernel.with_gradient(target, point + scale * shift, 1e-5 * scale)
        return -max(value, -1e15), -gradient * scale

    for _ in range(rounds if np.isfinite(height) else 0):
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                depth,
                np.zeros(point.size),
                jac=True,
                method="BFGS",
                options={"gtol": 1e-3, "maxiter": 40 * point.size},
            )
        gain, point, height = -found.fun - height, point + scale * found.x, -found.fun
        if found.success or gain < 0.01:
            return point, height, True
    return point, height, False


def curvature(target: kernel.Target, point: Floats, scale: Floats) -> Floats:
    """Return minus the Hessian, by differences over a small part of each conditional sd."""
    steps, height = 1e-3 * scale, kernel.log_density(target, point)
    for _ in range(2):
        ends = np.array(
            [
                [kernel.log_density(target, point + sign * row) for sign in (1, -1)]
                for row in np.diag(steps)
            ]
        )
        steps = np.clip(
            0.02 * steps / np.sqrt(np.abs(2 * height - ends.sum(axis=1)) + 1e-12),
            1e-8 * scale,
            0.05 * scale,
        )
    sides = [
        [kernel.with_gradient(target, point + sign * row, steps)[1] for row in np.diag(steps)]
        for sign in (-1, 1)
    ]
    matrix = np.subtract(sides[0], sides[1]) / (2 * steps[:, None])
    return (matrix + matrix.T) / 2


class AffineProblem(ScalarProblem):
    """The states, x0 among them, are integrated out, and drawn afterwards for each draw."""

    advice = "fewer factors, independent factors, or tighter priors"

    def __init__(
        self,
        structure: Structure,
        likelihood: Rates,
        given_priors: Mapping[str, Prior],
        data: xr.Dataset,
    ):
        self.structure = s = structure
        self.observations, self.base = (
            Observations.of(data, likelihood),
            float(data["age"][0]),
        )
        self.layout, time = s.layout(), time_of(data)
        self.layout.dims["X"], self.layout.coords[time] = ("factor", time), data[time].values
        basis, ordered = s.basis, len(s.swappable) > 1
        if ordered:  # The first rate moves them all, and each gap those after it.
            basis[: len(s.rates)] = basis[: len(s.rates)][::-1].cumsum(axis=0)[::-1]
        self.sizes = {
            "delta": 1 if ordered else len(s.rates),
            "delta_gap": (len(s.rates) - 1) * ordered,
            "delta_link": len(s.links),
        }
        self.sizes |= {
            "sigma": s.size,
            "correlation": s.dependent * s.size * (s.size - 1) // 2,
            "kappa": s.size,
        }
        self.sizes |= {
            "theta_P": s.size * s.square_root,
            "gamma": int(bool(s.ageing)),
            "r_pivot": 1,
            "r2": 1,
            "rc": 1,
        }
        self.sizes = {name: size for name, size in self.sizes.items() if size}
        defaults = self._default_priors(*typical_rates(data), likelihood.response_name == "mx")
        self.priors = priors.merged(
            {name: defaults[name] for name in (*self.sizes, "x0")}, given_priors
        )
        self._check_priors()
        self.rows = np.concatenate(
            [prior_row(self.priors[name], name, (size,)) for name, size in self.sizes.items()]
        )
        initial = priors.arguments(self.priors["x0"], "x0", (s.size,))
        given = (
            self.rows,
            panel_of(self.observations),
            np.array([initial["mu"], initial["sigma"] ** 2]),
            kernel.POSTERIOR,
        )
        self.target = kernel.Target(
            s.template(self.base), basis, s.dependent, _PIVOT * data.sizes["age"], *given
        )
        self.density = Density(self.target, kernel.log_density, kernel.moves)
        self.scale = 0.1 * self.guesses(200).std(axis=0)

    def _default_priors(self, young: float, old: float, single: bool) -> dict[str, Prior]:
        s, share = self.structure, young / self.structure.size
        ageing = np.array(s.ageing or [0] * s.size)
        return {
            "delta": Prior(
                "Normal",
                mu=0 if s.ageing else -0.1 if s.swappable else -0.07,
                sigma=0.05 if s.ageing else 0.08,
            ),
            "delta_gap": _around(0.06, 0.7),
            "delta_link": Prior("Normal", mu=0, sigma=0.1),
            "sigma": _around(0.04 * young / (share**0.5 if s.square_root else 1), 1),
            "correlation": Prior("Normal", mu=0, sigma=0.6),
            "kappa": _around(0.02, 1) if s.square_root else Prior("Normal", mu=0.01, sigma=0.05),
            "theta_P": _around(share / 2, 1),
            "gamma": Prior("Normal", mu=0.09, sigma=0.02),
            "r_pivot": _around((0.05 * old) ** 2, 2.5),
            "r2": _around(0.2 if single else 0.35, 0.7),
            "rc": _around((0.03 * young) ** 2, 2),
            "x0": Prior(
                "Normal", mu=share * (ageing + s.level), sigma=share if s.square_root else young
            ),
        }

    def _check_priors(self) -> None:
        if self.priors["x0"].distribution != "Normal":
            raise ValueError("The prior of x0 must be normal, since the filter integrates it out.")
        for name in {
            "delta_gap",
            "sigma",
            "theta_P",
            "r_pivot",
            "rc",
            *["kappa"] * self.structure.square_root,
        } & set(self.sizes):
            if priors.support(self.priors[name])[0] < 0:
                raise ValueError(
                    f"{name} is positive, so it needs a prior such as HalfNormal or LogNormal."
                )

    def guesses(self, count: int, seed: int = 0) -> Floats:
        return prior_draws(self.rows, count, np.random.default_rng(seed))

    def _find_modes(self) -> list[Mode]:
        found = sorted(
            (climb(self.target, start, self.scale) for start in self.guesses(_MODE_STARTS)),
            key=lambda each: -each[1],
        )
        if not np.isfinite(found[0][1]):
            raise DataError(
                "The model's likelihood is not finite anywhere that its priors allow. Check "
                "the data and the priors."
            )
        kept = {
            round(height, 1): (point, height)
            for point, height, _ in reversed(found)
            if height > found[0][1] - 20
        }
        return [
            Mode.of(point, height, curvature(self.target, point, self.scale))
            for point, height in kept.values()
        ]

    def graph(self) -> pm.Model:
        return graph.build(self.structure, self.target, self.priors, self.sizes)

    def _split(self, values: Floats) -> Draws:
        parts = np.split(values, np.cumsum(list(self.sizes.values()))[:-1], axis=-1)
        return {f"{name}_prior": part for name, part in zip(self.sizes, parts, strict=True)}

    def start(self) -> Draws:
        return self._split(scalar_priors.to_bounded(self.rows, self.modes[0].point[None])[0])

    def from_nuts(self, found: Mapping[str, Any], rng: np.random.Generator) -> Draws:
        values = np.concatenate([found[name].values for name in self.start()], axis=-1)
        return self._named(
            scalar_priors.to_free(self.rows, values.reshape(-1, len(self.rows))), rng
        )

    def _named(self, points: Floats, rng: np.random.Generator) -> Draws:
        values = scalar_priors.to_bounded(self.rows, points)
        system = stacked(kernel.system_of(self.target, row)[0] for row in values)
        filtered = stacked(kernel.filtered_at(self.target, row) for row in values)
        floor = kalman.FLOOR if self.structure.square_root else -np.inf
        states = np.maximum(
            kalman.backward(system.kappa, system.theta, filtered, -np.inf, rng)[0], floor
        )
        return self.structure.reported(system, states[:, 0]) | {"X": states[:, 1:].mT}
