"""The variables that a surface's `log_rates` and `observe` add to the graph."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from .._core import priors
from .._core.priors import Prior
from .._core.transforms import Whitened
from .._numerics.jit import Floats
from .constrained import ConstrainedVector
from .default_priors import FISHER_Z_SD
from .joint_process import JointProcess
from .keys import AgeLast
from .problem import SurfaceProblem


class SurfaceVariables:
    """Adds a problem's parameters to the open graph, with their priors and the fit's dimensions."""

    def __init__(self, problem: SurfaceProblem):
        self._problem = problem
        self._labelling = problem.labelling
        self._keys = problem.design.keys
        self._cells = problem.design.observations
        self._dims = problem.layout.dims
        problem.layout.add_coords()

    @property
    def offset(self) -> TensorVariable:
        """The data's offset in every cell, or zeros."""
        design = self._problem.design
        by_population = design.surface.offset.reshape(-1, *design.shape)
        return pt.as_tensor(self._keys.spread(by_population).copy())

    def age_effect(self, name: str) -> TensorVariable:
        """Add a function of age: its prior, on its constraints."""
        if name in self._problem.whitened:
            return self._constrained(name, processes=[], given={})
        prior = self._prior(name)
        # Any other prior is sampled by NUTS, and keeps the transform that PyMC gives it.
        if self._labelling.is_by_population(name) and prior.distribution == "Normal":
            return priors.variable(prior, name, self._dims[name], default_transform=AgeLast())
        return priors.variable(prior, name, self._dims[name])

    def process_parameters(self, index: str) -> dict[str, TensorVariable]:
        """Add the drifts or means, sigmas, correlations and ARMA coefficients of an index."""
        added = {}
        for process in self._processes_of(index):
            for base in process.naming.dims(process.order):
                name = self._labelling.variable_of(process.naming(base))
                if name not in added:
                    added[name] = self._process_parameter(name, process, base)
        for name, parts in self._labelling.parts.items():
            if parts[0] in added:  # Each population has a prior of its own.
                joined = pt.stack([added[part] for part in parts], axis=-1)
                shape = self._problem.layout.shape(name)
                pm.Deterministic(name, joined.reshape(shape), dims=self._dims[name])
        return added

    def index(self, name: str, given: dict[str, TensorVariable]) -> TensorVariable:
        """Add an index: its prior times the density of its processes, on its constraints."""
        return self._constrained(name, self._processes_of(name), given)

    def on_grid(self, variable: TensorVariable) -> TensorVariable:
        """Give a variable the axes of the data, so that it broadcasts over the others."""
        dims = self._dims[variable.name]
        return variable.dimshuffle(
            [dims.index(dim) if dim in dims else "x" for dim in map(str, self._cells.used.dims)]
        )

    def log_rates(self, eta: TensorVariable) -> TensorVariable:
        """Undo the link. If the predictor is logit q, then m = -log(1 - q) = softplus(eta)."""
        return pt.log(pt.softplus(eta)) if self._cells.likelihood.on_odds else eta

    def observe(self, log_mx: TensorVariable) -> None:
        """Add any dispersion, and the observed variable."""
        eta = pt.log(pt.expm1(pt.exp(log_mx))) if self._cells.likelihood.on_odds else log_mx
        dispersion = None
        if name := self._problem.dispersion:
            dispersion = priors.variable(self._prior(name), name, positive=True)
        self._cells.add_to_graph(self._cells.of_used_cells(eta), dispersion)

    def _processes_of(self, index: str) -> list[JointProcess]:
        return [process for process in self._problem.processes if process.parameter == index]

    def _process_parameter(self, name: str, process: JointProcess, base: str) -> TensorVariable:
        dims = self._dims[name]
        if base not in process.partials:
            return priors.variable(self._prior(name), name, dims, positive=base == "sigma")
        partials = replace(process.partials[base], key_shape=self._problem.layout.shape(name)[1:])
        if process.naming(base) in self._problem.priors:
            return partials.add_given(name, dims, self._prior(name))
        return partials.add_default(name, dims, FISHER_Z_SD[base])

    def _prior(self, name: str) -> Prior:
        """Return a variable's prior, with any populations along the keys."""
        if not self._labelling.is_by_population(name):
            return self._problem.priors[name]
        if parts := self._labelling.parts.get(name):
            each = [self._prior_arguments(part) for part in parts]
            arguments = {key: np.stack([own[key] for own in each]) for key in each[0]}
        else:
            arguments = self._prior_arguments(name)
        distribution = self._problem.priors[parts[0] if parts else name].distribution
        by_keys = {key: self._keys.spread(values) for key, values in arguments.items()}
        return Prior(distribution, **by_keys)

    def _prior_arguments(self, numbered_name: str) -> dict[str, Floats]:
        shape = self._problem.numbered_layout.shape(numbered_name)
        return priors.arguments(self._problem.priors[numbered_name], numbered_name, shape)

    def _constrained(
        self, name: str, processes: list[JointProcess], given: dict[str, TensorVariable]
    ) -> TensorVariable:
        space = self._problem.space
        positions = self._problem.positions[name]
        basis_at = dict(space.pieces)
        blocks = self._problem.design.named(name)
        basis = linalg.block_diag(*(basis_at[block.first] for block in blocks))
        # For each entry of the graph's variable, its place in the kernels' order.
        places = np.arange(positions.size).reshape(self._problem.numbered_layout.shape(name))
        if self._labelling.is_by_population(name):
            places = self._keys.spread(places)
        plane = Whitened(centre=space.centre[positions[places]], basis=basis[places.ravel()])
        entries = np.argsort(places.ravel())
        driven = []
        for process in processes:
            first = int(np.argmax(positions == process.first))
            driven.append((process, entries[first : first + process.length]))
        vector = ConstrainedVector(name, self._prior(name), plane, driven)
        return vector.add_to_graph(self._dims[name], given)
