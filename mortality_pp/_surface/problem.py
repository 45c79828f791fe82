"""The joint posterior of a surface and its processes, in the kernels' form."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pymc as pm
from scipy import linalg

from .._core import priors
from .._core.priors import Prior
from .._core.problem import Problem, joined
from .._errors import DataError, FitWarning, listing, warn
from .._numerics.jit import Floats, Ints
from .._sampling.drivers import Draws
from .._sampling.space import Space
from . import default_priors, laplace
from .design import Block
from .joint_process import JointProcess, joint_order, process_table
from .kernels.posterior import Target, information
from .labelling import Labelling, numbered_priors
from .reordered_step import ReorderedStep
from .setup import Setup
from .step import SurfaceStep

_HYPERPRIOR_COLUMNS = 5


def _power_at_zero(prior: Prior) -> float:
    """Return a, where a prior of a scale has a density like scale^(a - 1) near 0."""
    if prior.distribution in ("LogNormal", "InverseGamma") or priors.support(prior)[0] > 0:
        return math.inf
    if prior.distribution in ("Gamma", "Weibull", "Beta"):
        return float(np.min(prior.parameters["alpha"]))
    return 1.0


class SurfaceProblem(Problem):
    """The kernels' values are the design's, and then each process's drifts or means.

    Their hyperparameters are each process's, and then the log of any dispersion. `values` and
    `hyper` are a typical point of the posterior. `space` holds the values that meet the
    constraints, in the coordinates that samplers use.
    """

    def __init__(self, setup: Setup, given: Mapping[str, Prior]):
        self._setup = setup
        self.design = design = setup.design
        self._given = numbered_priors(given, design.keys, design.dynamics)
        self.identification = setup.identification
        self._bases = {block: self._basis(block) for block in design.blocks}
        self.processes = self._join_processes()
        self.dispersion = design.observations.likelihood.dispersion_name

        self.positions = {name: design.positions(name) for name in design.names}
        self.numbered_layout = design.layout()
        for process in self.processes:
            self.positions |= process.constant_positions()
            process.naming.describe(self.numbered_layout, process.order, process.times.size)
        if self.dispersion:
            self.numbered_layout.dims[self.dispersion] = ()
        self.labelling = Labelling(design.keys, self.numbered_layout, design.dynamics, given)
        self.layout = self.labelling.layout

        priors.check_names(given, self.layout.dims)
        self._defaults = self._default_priors()
        self.priors = self._defaults | self._given
        self._warn_of_improper_scales()

        self._size = design.size + sum(process.constants for process in self.processes)
        self._constraint_rows = self.identification.matrix(self._size)
        self.target = self._target()
        rough = self._space(np.append(setup.start, self.target.mean[design.size :]), self._bases)
        self.values, self.hyper = laplace.typical_point(
            self.target, rough, self._constraint_rows, self._initial_hyper()
        )
        # The vectors under constraints or a process, which move in whitened coordinates.
        self.whitened = {
            block.name
            for block, basis in self._bases.items()
            if block.dim != "age" or basis.shape[1] < block.size
        }
        self.space = self._whitened_space(rough)

    # The model

    def _basis(self, block: Block) -> Floats:
        """Return orthonormal directions in which the constraints let a block move."""
        rows = [rule.weights for rule in self.identification.rules if rule.block == block]
        if len(rows) >= block.size:
            raise DataError(
                f"The constraints leave {block.name} nothing to estimate. Use more data."
            )
        rows = [row / np.linalg.norm(row) for row in rows]
        return linalg.null_space(np.array(rows)) if rows else np.eye(block.size)

    def _join_processes(self) -> list[JointProcess]:
        processes: list[JointProcess] = []
        for dynamics in self.design.dynamics:
            blocks = self.design.driven_by(dynamics)
            times = self.design.dates(blocks[0].dim)
            process = JointProcess(
                order=joint_order(dynamics.process, times.size),
                naming=dynamics.naming,
                parameter=dynamics.parameter,
                times=times,
                sizes=np.array([default_priors.loading_size(self._setup, each) for each in blocks]),
                first=blocks[0].first,
                constant=self.design.size + sum(earlier.constants for earlier in processes),
                hyper=processes[-1].hyper_end if processes else 0,
            )
            processes.append(process)
        return processes

    def _default_priors(self) -> dict[str, Prior]:
        defaults = default_priors.of_vectors(self._setup, self.numbered_layout)
        for process in self.processes:
            defaults |= process.default_priors()
        if self.dispersion:
            defaults[self.dispersion] = self.design.observations.likelihood.dispersion_prior
        return defaults

    def _warn_of_improper_scales(self) -> None:
        """Each shock has a factor 1 / sigma, which stays if the constraints fix that shock."""
        improper = []
        for dynamics, process in zip(self.design.dynamics, self.processes, strict=True):
            freedom = min(self._bases[each].shape[1] for each in self.design.driven_by(dynamics))
            fixed_shocks = process.gaps.size - freedom - process.order.constant
            name = process.naming("sigma")
            if _power_at_zero(self.priors[name]) <= fixed_shocks:
                improper.append(name)
        if improper:
            names = listing(self._variables_of(improper))
            warn(
                f"Under the model's constraints, the prior of {names} lets it sink to 0 without "
                "limit if the data say little about it. Use a LogNormal or InverseGamma prior.",
                FitWarning,
            )

    def unserved(self) -> list[str]:
        return self._variables_of(self._unserved_numbered())

    def _variables_of(self, numbered_names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self.labelling.variable_of, numbered_names)))

    def _unserved_numbered(self) -> list[str]:
        def is_served(name: str, prior: Prior) -> bool:
            if name in self.positions:
                return prior.distribution == "Normal"
            if any(name in process.partial_names for process in self.processes):
                return False
            return priors.log_scale_rows(prior, name, self.numbered_layout.shape(name)) is not None

        return [name for name, prior in self._given.items() if not is_served(name, prior)]

    def _target(self) -> Target:
        """Priors that the kernels cannot serve stay at their defaults, to place the start."""
        unserved = self._unserved_numbered()
        served = {name: prior for name, prior in self._given.items() if name not in unserved}
        chosen = self._defaults | served
        mean = np.zeros(self._size)
        precision = np.zeros(self._size)
        for name, at in self.positions.items():
            normal = priors.arguments(chosen[name], name, self.numbered_layout.shape(name))
            mean[at] = normal["mu"].ravel()
            precision[at] = normal["sigma"].ravel() ** -2.0
        hyperprior = [np.zeros((0, _HYPERPRIOR_COLUMNS))]
        hyperprior += [process.hyperprior(chosen) for process in self.processes]
        if self.dispersion:
            row = priors.log_scale_rows(chosen[self.dispersion], self.dispersion, ())
            hyperprior.append(np.asarray(row))
        table, gaps = process_table(self.processes)
        return Target(
            cells=self.design.cells,
            surface=self.design.surface,
            mean=mean,
            precision=precision,
            processes=table,
            gaps=gaps,
            hyperprior=np.concatenate(hyperprior),
        )

    # The coordinates

    def _initial_hyper(self) -> Floats:
        parts = [np.zeros(0), *(process.initial_hyper() for process in self.processes)]
        if self.dispersion:
            parts.append(np.array([self._defaults[self.dispersion].parameters["mu"]]))
        return np.concatenate(parts)

    def _space(self, centre: Floats, bases: Mapping[Block, Floats]) -> Space:
        """Give each block its basis. The processes' constants move freely."""
        pieces = [(block.first, basis) for block, basis in bases.items()]
        members = [block.member for block in bases]
        member_at = {block.first: block.member for block in bases}
        for process in self.processes:
            if process.constants:
                pieces.append((process.constant, np.eye(process.constants)))
                members.append(member_at[process.first])
        return Space(centre, pieces, members)

    def _whitened_space(self, rough: Space) -> Space:
        """Centre the whitened vectors at the mode, and give them a unit precision there."""
        precision = information(self.target, self.values, self.hyper, rough.groups)
        centre = self.values.copy()
        centre[rough.groups.flat] = 0.0
        bases = dict(self._bases)
        for block, basis in self._bases.items():
            if block.name in self.whitened:
                root = linalg.cholesky(rough.block(precision, (block.first, basis)), lower=True)
                bases[block] = linalg.solve_triangular(root, basis.T, lower=True).T
                centre[block.span] = self.values[block.span]
        return self._space(centre, bases)

    def _numbered(self, values: Floats, hyper: Floats) -> Draws:
        """Name the kernels' values and hyperparameters, which hold one draw a row."""
        draws = {}
        for name, at in self.positions.items():
            # A slice spares a copy of all the draws.
            is_run = at.size == at[-1] + 1 - at[0]
            draws[name] = values[:, at[0] : at[-1] + 1] if is_run else values[:, at]
        for process in self.processes:
            draws |= process.parameters(hyper)
        if self.dispersion:
            draws[self.dispersion] = np.exp(hyper[:, -1])
        return draws

    # Sampling

    def start(self) -> Draws:
        start = {}
        for name, values in self._numbered(self.values[None], self.hyper[None]).items():
            start[name] = values.reshape(self.numbered_layout.shape(name))
            if name in self.priors and name not in self.whitened:
                start[name] = priors.inside(self.priors[name], start[name])
        labelled = self.labelling.point(start)
        return {name: labelled[name] for name in self._variables_of(start)}

    def _hyper_places(self) -> dict[str, Ints]:
        """Return where each entry of the graph's variables lies among the hyperparameters."""
        names = []
        for process in self.processes:
            names += [process.naming("sigma"), *process.partial_names]
        if self.dispersion:
            names.append(self.dispersion)
        places = dict(self.positions)  # Labelling takes all the parameters.
        first = 0
        for name in names:
            size = math.prod(self.numbered_layout.shape(name))
            places[name] = first + np.arange(size)
            first += size
        labelled = self.labelling.point(places)
        return {name: labelled[name].ravel() for name in self._variables_of(names)}

    def _hyper_order(self) -> Ints:
        return np.concatenate([np.zeros(0, int), *self._hyper_places().values()])

    def step(self, graph: pm.Model, tune: int, effort: int) -> SurfaceStep:
        names = [*self._variables_of(self.positions), *self._hyper_places()]
        return ReorderedStep(
            [graph.rvs_to_values[graph[name]] for name in names],
            hyper_order=self._hyper_order(),
            target=self.target,
            space=self.space,
            values=self.values,
            hyper=self.hyper,
            tune=tune,
            effort=effort,
            model=graph,
        )

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        positions = joined(draws)
        as_in_graph = positions[:, positions.shape[1] - self.hyper.size :]
        hyper = as_in_graph[:, np.argsort(self._hyper_order())]
        return self.labelling.draws(self._numbered(self.space.values(positions), hyper))

    def laplace(self, build: Callable[[], pm.Model], count: int, rng: np.random.Generator) -> Draws:
        space = Space(self.values, self.space.pieces, self.space.members)
        values, hyper = laplace.draw(
            self.target, space, self._constraint_rows, self.hyper, count, rng
        )
        return self.labelling.draws(self._numbered(values, hyper))

    def attrs(self) -> dict[str, str]:
        return {"constraints": self.identification.describe()}
