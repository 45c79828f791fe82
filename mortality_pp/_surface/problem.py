"""The joint posterior of a surface and its processes, in the kernels' form."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from .._core import priors
from .._core.priors import Prior
from .._core.problem import Problem, joined
from .._core.transforms import Whitened
from .._errors import DataError
from .._numerics.jit import Floats
from .._sampling.drivers import Draws
from .._sampling.space import Space
from . import laplace
from .constrained import ConstrainedVector
from .design import Block
from .joint_process import JointProcess
from .kernels.posterior import Target, information
from .setup import Setup
from .step import SurfaceStep


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


class SurfaceProblem(Problem):
    """The values are the design's, then each process's drifts or means."""

    def __init__(self, setup: Setup, given: Mapping[str, Prior]):
        self.design, self._pilot, self.identification, self._rough = setup
        design = self.design
        self.bases = {block: self._basis(block) for block in design.blocks}
        self.layout = design.layout()
        self.positions = {block.name: design.positions(block.name) for block in design.blocks}
        self._size = design.size
        self.processes = self._join_processes()
        self.dispersion = design.observations.likelihood.dispersion_name
        if self.dispersion:
            self.layout.dims[self.dispersion] = ()
        self._given = given
        self.priors = priors.merged(self._default_priors(), given)
        self.target = self._target()
        self._find_mode()

    def _basis(self, block: Block) -> Floats:
        rows = [rule.weights for rule in self.identification.rules if rule.block == block]
        if len(rows) >= block.size:
            raise DataError(
                f"The constraints leave {block.name} nothing to estimate. Use more data."
            )
        rows = [row / np.linalg.norm(row) for row in rows]
        return linalg.null_space(np.array(rows)) if rows else np.eye(block.size)

    def _loading_size(self, index: Block) -> float:
        loading = self.design.loading_of(index, self._rough)
        if index.partner in self._pilot.summed and index.term in (None, self._first_free_term()):
            return abs(loading.mean()) or _rms(loading)
        return _rms(loading)

    def _first_free_term(self) -> int | None:
        return next((loading.term for loading, _ in self.design.bilinear()), None)

    def _join_processes(self) -> list[JointProcess]:
        joined, hyper = [], 0
        for process, naming, index, rows in self.design.dynamics:
            blocks = self.design.named(index)[rows]
            joint = JointProcess.of(
                process,
                naming,
                first=blocks[0].first,
                times=self.design.dates(blocks[0].dim),
                sizes=np.array([self._loading_size(block) for block in blocks]),
                freedom=np.array([self.bases[block].shape[1] for block in blocks]),
                constant=self._size,
                hyper=hyper,
                is_cohort=index == "gamma",
            )
            joint.describe(self.layout)
            self.positions |= joint.positions()
            self._size, hyper = self._size + joint.constants, joint.hyper_end
            joined.append(joint)
        return joined

    def _default_priors(self) -> dict[str, Prior]:
        design, paired = self.design, dict(self.design.bilinear())
        means, sds = np.zeros(design.size), np.zeros(design.size)
        for block in design.blocks:
            if block.name == "alpha":
                means[block.span], sds[block.span] = (
                    np.atleast_2d(self._pilot.level)[block.member],
                    2.0,
                )
            elif block in paired:
                means[block.span] = self._rough[block.span].mean()
                sds[block.span] = self._loading_size(paired[block])
            elif block.dim == "age":
                sds[block.span] = 0.05
            else:
                sds[block.span] = 30 / self._loading_size(block)
        result = {}
        for name in dict.fromkeys(block.name for block in design.blocks):
            at = self.positions[name].reshape(self.layout.shape(name))
            result[name] = Prior("Normal", mu=means[at], sigma=sds[at])
        for process in self.processes:
            result |= process.default_priors()
        if self.dispersion:
            result[self.dispersion] = design.observations.likelihood.dispersion_prior
        self._defaults = result
        return result

    def unserved(self) -> list[str]:
        def served(name: str, prior: Prior) -> bool:
            if name in self.positions:
                return prior.distribution == "Normal"
            bounded = any(name in process.bounded_names for process in self.processes)
            return (
                not bounded
                and priors.log_scale_rows(prior, name, self.layout.shape(name)) is not None
            )

        return [name for name, prior in self._given.items() if not served(name, prior)]

    def _target(self) -> Target:
        """Priors that the kernels cannot serve stay at their defaults, to place the start."""
        served = {**self.priors, **{name: self._defaults[name] for name in self.unserved()}}
        mean, precision = np.zeros(self._size), np.zeros(self._size)
        for name, at in self.positions.items():
            given = priors.arguments(served[name], name, self.layout.shape(name))
            mean[at], precision[at] = given["mu"].ravel(), given["sigma"].ravel() ** -2.0
        rows = [process.hyperprior(served) for process in self.processes]
        if self.dispersion:
            rows.append(
                np.asarray(priors.log_scale_rows(served[self.dispersion], self.dispersion, ()))
            )
        table, gaps = JointProcess.pack(self.processes)
        hyperprior = np.concatenate([np.zeros((0, 5)), *rows])
        return Target(
            self.design.cells, self.design.surface, mean, precision, table, gaps, hyperprior
        )

    def _find_mode(self) -> None:
        design = self.design
        pieces = [(block.first, self.bases[block]) for block in design.blocks]
        member_at = {block.first: block.member for block in design.blocks}
        members = list(member_at.values())
        for process in (process for process in self.processes if process.constants):
            pieces.append((process.constant, np.eye(process.constants)))
            members.append(member_at[process.first])
        rough = np.append(self._rough, self.target.mean[design.size :])
        hyper = [process.initial_hyper() for process in self.processes]
        if self.dispersion:
            hyper.append(np.array([self._defaults[self.dispersion].parameters["mu"]]))
        self._rows = self.identification.matrix(self._size)
        space = Space(rough, list(pieces), members)
        self.values, self.hyper = laplace.typical_point(
            self.target, space, self._rows, np.concatenate([[], *hyper])
        )
        # Vectors under constraints or a process move in whitened coordinates around the mode.
        precision = information(self.target, self.values, self.hyper, space.groups)
        self.whitened = {
            b.name for b, basis in self.bases.items() if b.dim != "age" or basis.shape[1] < b.size
        }
        centre = self.values.copy()
        centre[space.groups.flat] = 0.0
        for number, block in enumerate(design.blocks):
            if block.name in self.whitened:
                basis = self.bases[block]
                root = linalg.cholesky(space.block(precision, pieces[number]), lower=True)
                self.bases[block] = linalg.solve_triangular(root, basis.T, lower=True).T
                pieces[number], centre[block.span] = (
                    (block.first, self.bases[block]),
                    self.values[block.span],
                )
        self.space = Space(centre, pieces, members)

    def _add_vector(self, name: str) -> Any:
        """Add a vector to the graph, after the parameters of any processes that it follows."""
        prior, dims, at = self.priors[name], self.layout.dims[name], self.positions[name]
        if name not in self.whitened:
            return priors.variable(prior, name, dims)
        processes = []
        given: dict[str, Any] = {}
        for process in (each for each in self.processes if each.first in at):
            first = int(np.argmax(at == process.first))
            processes.append(
                (process, slice(first, first + process.naming.series * process.times.size))
            )
            given |= process.add_parameters(self.priors)
        basis = linalg.block_diag(*(self.bases[block] for block in self.design.named(name)))
        plane = Whitened(self.space.centre[at].reshape(self.layout.shape(name)), basis)
        # A joint fit renames its processes' parameters, so PyMC would redraw them unasked.
        can_be_drawn = len(self.design.surface.products) == 1
        return ConstrainedVector(name, prior, plane, processes, can_be_drawn).add_to_graph(
            dims, given
        )

    def add_predictor(self) -> Any:
        """Add the parameters to the current graph, and return the linear predictor."""
        design = self.design
        ages, years = design.shape
        self.layout.add_coords()
        names = dict.fromkeys(block.name for block in design.blocks)
        flat = {name: self._add_vector(name).ravel() for name in names}
        estimated = {}
        for name, values in flat.items():
            blocks = design.named(name)
            for row, block in enumerate(blocks):
                part = slice(row * block.size, (row + 1) * block.size)
                estimated[block.first] = values if len(blocks) == 1 else values[part]

        def factor(first: int, size: int) -> Any:
            return estimated.get(first, design.template[first : first + size])

        populations = [
            sum(
                (factor(left, ages)[:, None] * factor(right, years) for left, right in products),
                pt.zeros((ages, years)),
            )
            for products in design.surface.products
        ]
        eta = pt.concatenate(populations) if len(populations) > 1 else populations[0]
        eta = design.surface.offset + eta
        for gamma in design.named("gamma"):
            by_cell = flat["gamma"][design.surface.cohort.ravel()].reshape((ages, years))
            eta += factor(gamma.partner, ages)[:, None] * by_cell
        return eta

    def add_observations(self, eta: Any) -> None:
        dispersion = None
        if self.dispersion:
            dispersion = priors.variable(
                self.priors[self.dispersion], self.dispersion, positive=True
            )
        observations = self.design.observations
        observations.add_to_graph(observations.of_used_cells(eta), dispersion)

    def graph(self) -> pm.Model:
        with pm.Model(model=None) as graph:
            self.add_observations(self.add_predictor())
        return graph

    def start(self) -> Draws:
        bounded = [name for process in self.processes for name in process.bounded_names]
        start = {}
        for name, values in self._named(self.values[None], self.hyper[None]).items():
            start[name] = values.reshape(self.layout.shape(name))
            if name not in self.whitened and (name in self._given or name not in bounded):
                start[name] = priors.inside(self.priors[name], start[name])
        return start

    def _step_variables(self, graph: pm.Model) -> list[Any]:
        """Return the value variables in the order of the kernels' coordinates."""
        names = [*self.positions, *(name for each in self.processes for name in each.hyper_names)]
        names += [self.dispersion] if self.dispersion else []
        return [graph.rvs_to_values[graph[name]] for name in names]

    def step(self, graph: pm.Model, tune: int, effort: int) -> SurfaceStep:
        return SurfaceStep(
            self._step_variables(graph),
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
        return self._named(
            self.space.values(positions), positions[:, positions.shape[1] - self.hyper.size :]
        )

    def _named(self, values: Floats, hyper: Floats) -> Draws:
        result = {
            name: values[:, at[0] : at[-1] + 1] if at.size == at[-1] + 1 - at[0] else values[:, at]
            for name, at in self.positions.items()
        }
        for process in self.processes:
            result |= process.parameters(hyper)
        if self.dispersion:
            result[self.dispersion] = np.exp(hyper[:, -1])
        return result

    def laplace(self, build: Callable[[], pm.Model], count: int, rng: np.random.Generator) -> Draws:
        space = Space(self.values, self.space.pieces, self.space.members)
        return self._named(*laplace.draw(self.target, space, self._rows, self.hyper, count, rng))

    def attrs(self) -> dict[str, str]:
        return {"constraints": self.identification.describe()}
