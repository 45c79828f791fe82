"""Czado's model bound to its data, and put in the form that its kernel takes."""

from collections.abc import Mapping

import numpy as np
import pymc as pm

from ..._core import priors
from ..._core.priors import Prior
from ..._core.problem import Problem
from ..._core.transforms import Whitened
from ..._sampling.drivers import Draws
from ..._surface.kernels.posterior import flat_target
from ..._surface.yearly_lee_carter import positions_of, value_variables
from . import kernel
from .classical import ClassicalFit
from .step import CzadoStep, Hyperparameters

_VARIANCES = ("sigma2_kappa", "sigma2_beta")
_KERNEL_ORDER = ("alpha", "beta", "kappa", "gamma", "rho", *_VARIANCES)
# The conjugate family of each prior, which is the only one that the step method serves.
SERVED = {
    "exp_alpha": "Gamma",
    "rho": "Normal",
    "gamma": "Normal",
    "sigma2_kappa": "InverseGamma",
    "sigma2_beta": "InverseGamma",
}


class CzadoProblem(Problem):
    """`gamma_prior` turns standard normal coordinates into gamma."""

    def __init__(self, classical: ClassicalFit, chosen: Mapping[str, Prior], gamma_prior: Whitened):
        self.classical = classical
        self.priors = chosen
        self.gamma_prior = gamma_prior
        self._blocks = {block.name: block for block in classical.design.blocks}
        self.layout = classical.design.layout()
        self.layout.dims.update(gamma=("coefficient",), rho=(), sigma2_kappa=(), sigma2_beta=())
        self.layout.coords["coefficient"] = ["intercept", "slope"]

    def plane(self, name: str) -> Whitened:
        """Return the values of beta or of kappa that satisfy its constraint."""
        space = self.classical.space
        block = self._blocks[name]
        return Whitened(centre=space.centre[block.span], basis=dict(space.pieces)[block.first])

    def unserved(self) -> list[str]:
        return [name for name, prior in self.priors.items() if prior.distribution != SERVED[name]]

    def start(self) -> Draws:
        start = {name: self.classical.mode[block.span] for name, block in self._blocks.items()}
        start["alpha"] = np.log(priors.inside(self.priors["exp_alpha"], np.exp(start["alpha"])))
        start["gamma"] = self.gamma_prior.centre
        for name in ("rho", *_VARIANCES):
            start[name] = priors.inside(self.priors[name], self.classical.estimate[name])
        return start

    def _target(self) -> kernel.Target:
        design = self.classical.design
        level = priors.arguments(self.priors["exp_alpha"], "exp_alpha", self.layout.shape("alpha"))

        years = self.layout.coords["year"]
        regressors = np.column_stack([np.ones(len(years)), years])
        trend = regressors @ np.column_stack([self.gamma_prior.centre, self.gamma_prior.basis])

        rho = priors.arguments(self.priors["rho"], "rho", ())
        constants = [(rho["mu"], rho["sigma"] ** -2)]
        for name in _VARIANCES:
            variance = priors.arguments(self.priors[name], name, ())
            constants.append((variance["alpha"], variance["beta"]))

        return kernel.Target(
            flat=flat_target(design.cells, design.surface, design.size),
            levels=np.array([level["alpha"], level["beta"]]),
            trend=np.ascontiguousarray(trend.T),
            constants=np.array(constants),
        )

    def step(self, graph: pm.Model, tune: int, effort: int) -> CzadoStep:
        start = self.start()
        hyper = Hyperparameters(
            standard_gamma=np.zeros(2),
            rho=start["rho"],
            sigma2_kappa=start["sigma2_kappa"],
            sigma2_beta=start["sigma2_beta"],
        )
        return CzadoStep(
            value_variables(graph, _KERNEL_ORDER),
            target=self._target(),
            space=self.classical.space,
            values=self.classical.mode,
            hyper=hyper.coordinates(),
            tune=tune,
            effort=effort,
            model=graph,
        )

    def parameters(self, draws: Draws, rng: np.random.Generator) -> Draws:
        positions = positions_of(draws, _KERNEL_ORDER)
        values = self.classical.space.values(positions)
        hyper = Hyperparameters.at(positions)
        return {
            **{name: values[:, block.span] for name, block in self._blocks.items()},
            "gamma": self.gamma_prior.centre + hyper.standard_gamma @ self.gamma_prior.basis.T,
            "rho": hyper.rho,
            "sigma2_kappa": hyper.sigma2_kappa,
            "sigma2_beta": hyper.sigma2_beta,
        }
