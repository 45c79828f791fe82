"""Maximum likelihood, and the time-series fits that follow it."""

from functools import partial

import numpy as np

from .._checkpoint import Arrays, Checkpoint
from .._core.dispersion import LARGEST_LOG_DISPERSION, most_likely_dispersion
from .._core.problem import Estimate, Layout
from .._core.processes import Order
from .._errors import ConvergenceWarning, listing, warn
from .._numerics import likelihood
from .._numerics.arrow import Groups
from .._numerics.jit import Floats
from .._sampling.drivers import Draws
from .classical_series import SeriesFit, fit_series
from .indexes import order_attrs
from .kernels import surface
from .kernels.newton import Optimum, maximise
from .kernels.posterior import flat_target
from .setup import Setup

# The shares of the fall in mortality that successive starts give to the cohort index.
_COHORT_SHARES = (0.0, -2.0, 0.6, 1.5, 4.0)
_VANISHING_RATE = 1e-7


_UNKEPT = Checkpoint()


def merit(optimum: Optimum) -> float:
    return np.nan_to_num(optimum.log_density, nan=-np.inf) + 1e-4 * optimum.converged


class Maximiser:
    """Fits one design, to its own data or to replicates of them."""

    def __init__(self, setup: Setup):
        self.design, self.pilot, self.identification, self._start = setup
        self._rows = self.identification.matrix(self.design.size)
        self._free = self.design.groups(self.identification.supported)

    def climb(
        self, cells: likelihood.Cells, start: Floats, hyper: Floats
    ) -> tuple[Optimum, Floats]:
        """Maximise over the values and the log dispersion in turn."""
        target = flat_target(cells, self.design.surface, self.design.size)
        for _ in range(100):
            best = maximise(target, start, hyper, self._free, self._rows)
            if not hyper.size:
                return best, hyper
            eta = surface.predictor(self.design.surface, best.values)
            found, height = most_likely_dispersion(cells, eta)
            settled = abs(found - hyper[0]) < 1e-6 or not best.converged
            start, hyper = best.values, np.array([found])
            if settled:
                return best._replace(log_density=height), hyper
        return best._replace(converged=False), hyper

    def _starts(self, hyper: Floats) -> list[Floats]:
        """Return the pilot; for Renshaw-Haberman, several points along its ridge."""
        design, identification = self.design, self.identification
        start = self._start
        if not (design.named("gamma") and design.bilinear()):
            return [start]
        (gamma,), target = (
            design.named("gamma"),
            flat_target(design.cells, design.surface, design.size),
        )
        seen = np.isin(np.arange(design.size), identification.supported)
        cohorts = design.labels["cohort"]
        centred = seen[gamma.span] * (cohorts - cohorts[seen[gamma.span]].mean())
        held = np.zeros((1, design.size))
        held[0, gamma.span] = centred
        rows = np.vstack([self._rows, held])
        restricted = np.linalg.matrix_rank(rows[:, gamma.span]) == np.linalg.matrix_rank(
            self._rows[:, gamma.span]
        )
        eta = surface.predictor(design.surface, start).reshape(design.shape) - design.surface.offset
        profile = np.average(eta, axis=0, weights=self.pilot.age_weight)
        fall = np.polyfit(design.labels["year"], profile, 1)[0]
        size = design.loading_of(gamma, start).mean() or 1.0
        loadings = np.concatenate(
            [np.arange(b.first, b.first + b.size) for b, _ in design.bilinear()]
        )
        linear = Groups.single(np.setdiff1d(identification.supported, loadings))
        # Least squares on the pilot surface moves along the ridge without overflow.
        guide = likelihood.Cells(
            likelihood.GAUSSIAN,
            (eta + design.surface.offset).ravel(),
            design.cells.size,
            self.pilot.cell_weights(design),
        )
        guide_target, starts = flat_target(guide, design.surface, design.size), []
        rows = self._rows if restricted else rows
        for share in _COHORT_SHARES[: 1 if restricted else None]:
            moved = start.copy()
            moved[gamma.span] += share * fall / size * centred
            moved = maximise(guide_target, moved, np.zeros(1), linear, rows, iterations=3).values
            moved = maximise(target, moved, hyper, linear, rows, iterations=5).values
            starts.append(
                maximise(
                    target, moved, hyper, self._free, rows, iterations=15, tolerance=0.1
                ).values
            )
        return starts

    def search(self, checkpoint: Checkpoint = _UNKEPT, prefix: str = "") -> tuple[Optimum, Floats]:
        name = self.design.observations.likelihood.dispersion_name
        hyper = np.array([] if name is None else [np.log(1000) if name == "dispersion" else -2.0])

        def from_start(start: Floats) -> Arrays:
            best, found = self.climb(self.design.cells, start, hyper)
            return {**best._asdict(), "hyper": found}

        starts = checkpoint.remember(
            f"{prefix}starts", lambda: {"values": np.array(self._starts(hyper))}
        )["values"]
        kept = [
            checkpoint.remember(f"{prefix}start_{i}", partial(from_start, start))
            for i, start in enumerate(starts)
        ]
        found = [
            (
                Optimum(one["values"], float(one["log_density"]), bool(one["converged"])),
                one["hyper"],
            )
            for one in kept
        ]
        return max(found, key=lambda pair: merit(pair[0]))

    def vanishing(self, cells: likelihood.Cells, values: Floats) -> np.ndarray:
        """Flag the cells whose fitted rate runs to 0, or whose probability runs to 1."""
        eta = surface.predictor(self.design.surface, values)
        # Nothing bounds the predictor of a cell without weight.
        rate = self.design.observations.likelihood.to_rate(np.minimum(eta, 500))
        flags = (
            (cells.response == 0) & (rate * cells.size < _VANISHING_RATE) & (rate < _VANISHING_RATE)
        )
        if cells.family in (likelihood.LOGIT, likelihood.CLOGLOG):
            flags |= (cells.response == cells.size) & (np.exp(-rate) < _VANISHING_RATE)
        return (flags & (cells.weight > 0)).reshape(-1, *self.design.shape).any(axis=0)

    def parameters(
        self, values: Floats, hyper: Floats, orders: list[Order] | None = None
    ) -> tuple[Draws, list[SeriesFit]]:
        """Fit the processes, and fill the indexes that have no data with their expectation."""
        design, estimated = self.design, np.full(self.design.size, np.nan)
        estimated[self.identification.supported] = values[self.identification.supported]
        values, fits = values.copy(), []
        result: Draws = {}
        for number, (process, naming, index, rows) in enumerate(design.dynamics):
            blocks = design.named(index)[rows]
            series = np.array([estimated[block.span] for block in blocks])
            complete = np.where(np.isnan(series).any(axis=0), np.nan, series)
            times = design.dates(blocks[0].dim).astype(float)
            fit = fit_series(process, complete, times, index, orders[number] if orders else None)
            for block, row in zip(
                blocks, np.where(np.isnan(series), fit.filled, series), strict=True
            ):
                values[block.span] = row
            result |= {naming(base): value for base, value in fit.parameters.items()}
            fits.append(fit)
        result |= {block.name: values[design.positions(block.name)] for block in design.blocks}
        if hyper.size:
            result[str(design.observations.likelihood.dispersion_name)] = np.exp(hyper)
        return result, fits

    def layout(self, fits: list[SeriesFit]) -> Layout:
        layout = self.design.layout()
        for (_, naming, index, rows), fit in zip(self.design.dynamics, fits, strict=True):
            blocks, supported = self.design.named(index)[rows], self.identification.supported
            known = max(supported[supported < b.first + b.size][-1] - b.first for b in blocks) + 1
            layout.dims.update(naming.dims(fit.order))
            layout.coords.update(naming.coords(fit.order))
            layout.attrs[naming("sigma")] = order_attrs(fit.order, int(known))
        if name := self.design.observations.likelihood.dispersion_name:
            layout.dims[name] = ()
        return layout


def _problems(
    maximiser: Maximiser, best: Optimum, hyper: Floats, fits: list[SeriesFit]
) -> list[str]:
    design, problems = maximiser.design, []
    if (flags := maximiser.vanishing(design.cells, best.values)).any():
        problems.append(
            "The likelihood has no finite maximum: rates at age "
            f"{listing(design.labels['age'][flags.any(axis=1)])} "
            "run to their limit, for lack of deaths or of survivors. Leave out or group "
            "those ages, or raise clip."
        )
    elif not best.converged:
        problems.append(
            "The optimiser has not converged; the likelihood may have no finite maximum."
        )
        if design.named("gamma") and design.bilinear():
            problems.append(
                "The trend can pass between kappa and gamma along a ridge, which "
                "zero_cohort_trend=True removes."
            )
    if (
        design.cells.family == likelihood.NEGATIVE_BINOMIAL
        and hyper[0] > LARGEST_LOG_DISPERSION - 0.1
    ):
        problems.append(
            "The dispersion has no finite maximum, as the deaths vary no more than Poisson counts. "
            "Use likelihood='poisson'."
        )
    if not all(fit.converged for fit in fits):
        problems.append("An ARIMA fit has not converged. Try a lower order.")
    return problems


def reported(maximiser: Maximiser, best: Optimum, hyper: Floats) -> Estimate:
    parameters, fits = maximiser.parameters(best.values, hyper)
    if problems := _problems(maximiser, best, hyper, fits):
        warn(" ".join([*problems, "method='mcmc' needs no maximum."]), ConvergenceWarning)
    attrs = {"converged": int(not problems), "constraints": maximiser.identification.describe()}
    return Estimate(maximiser.layout(fits).label(parameters, 1), attrs=attrs)


class Refitter:
    """Repeats a fit on other responses, from its estimate and with its ARIMA orders."""

    def __init__(self, maximiser: Maximiser, parameters: Draws, orders: list[Order]):
        self._maximiser, self._orders, design = maximiser, orders, maximiser.design
        self._start = design.template.copy()
        for block in design.blocks:
            self._start[design.positions(block.name)] = parameters[block.name].ravel()
        name = design.observations.likelihood.dispersion_name
        self._hyper = np.log(parameters[name].ravel()) if name else np.zeros(0)

    def __call__(self, response: Floats) -> Draws | None:
        maximiser, design = self._maximiser, self._maximiser.design
        cells = design.cells_with(response)
        best, hyper = maximiser.climb(cells, self._start, self._hyper)
        if not best.converged or maximiser.vanishing(cells, best.values).any():
            return None
        parameters, fits = maximiser.parameters(best.values, hyper, self._orders)
        return parameters if all(fit.converged for fit in fits) else None
