"""Between the kernels' numbered populations and the data's own keys.

For the kernels the populations lie along one dimension, and each one's process has parameters
such as `sigma_1`. A graph and a fit have the keys as dimensions, and one `sigma` along them.
With one population nothing changes.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._core.engine import Fitted
from .._core.priors import Prior
from .._core.problem import HELPER, Layout
from .._numerics.jit import Floats
from .._sampling.drivers import Draws
from .indexes import BASE_NAMES, Naming, order_from
from .keys import POPULATION, Keys
from .terms import Dynamics


def _own_namings(keys: Keys, dynamics: Sequence[Dynamics]) -> list[Naming]:
    """Return the naming of each population's own process, if they have one each."""
    return [each.naming for each in dynamics if keys.labels and each.naming.number]


class Labelling:
    """Reports the parameters of a `numbered` layout in the `layout` of a fit.

    `parts` has the numbered names of each parameter that joins the populations' processes.
    Processes whose orders were chosen apart, and differ, are not joined.

    A prior that is given by a numbered name makes those parts separate variables of the graph,
    and the fit then stores them as well.
    """

    def __init__(
        self,
        keys: Keys,
        numbered: Layout,
        dynamics: Sequence[Dynamics],
        given_priors: Collection[str] = (),
    ):
        self.keys = keys
        self.numbered = numbered
        self.parts: dict[str, list[str]] = {}
        # The joined parameters, while the populations still lie along one dimension.
        self._joined = Layout(dict(numbered.dims), dict(numbered.coords), dict(numbered.attrs))
        namings = _own_namings(keys, dynamics)
        if len({order_from(numbered.attrs[naming("sigma")]) for naming in namings}) == 1:
            self._join(namings, given_priors)
        self.layout = Layout(
            dims={name: self._by_keys(dims) for name, dims in self._joined.dims.items()},
            coords={**self._joined.coords, **keys.labels},
            attrs=self._joined.attrs,
        )

    def _join(self, namings: list[Naming], given_priors: Collection[str]) -> None:
        joined = self._joined
        common = namings[0].unnumbered
        processes = [self.numbered.attrs[naming("sigma")] for naming in namings]
        order = order_from(processes[0])
        common.describe(joined, order, known=np.array([each["known"] for each in processes]))
        for base, dims in common.dims(order).items():
            joined.dims[common(base)] = (POPULATION, *dims)
            self.parts[common(base)] = parts = [naming(base) for naming in namings]
            is_separate = any(part in given_priors for part in parts)
            for part in parts:
                if is_separate:
                    joined.attrs[part] = HELPER
                else:
                    del joined.dims[part]

    def _by_keys(self, dims: tuple[str, ...]) -> tuple[str, ...]:
        return (*dims[1:], *self.keys.labels) if POPULATION in dims else dims

    def is_by_population(self, name: str) -> bool:
        return POPULATION in self._joined.dims[name]

    def variable_of(self, numbered_name: str) -> str:
        """Name the graph's free variable that holds a numbered parameter."""
        if numbered_name in self.layout.dims:
            return numbered_name
        return next(name for name, parts in self.parts.items() if numbered_name in parts)

    def draws(self, numbered: Mapping[str, Floats]) -> Draws:
        """Turn draws of the numbered parameters into (draw, ..., keys)."""
        labelled = {}
        for name in self.layout.dims:
            if name in self.parts:
                values = np.stack([self._shaped(numbered, part) for part in self.parts[name]], 1)
            else:
                values = self._shaped(numbered, name)
            by_keys = self.is_by_population(name)
            labelled[name] = self.keys.spread(values, axis=1) if by_keys else values
        return labelled

    def point(self, numbered: Mapping[str, Floats]) -> Draws:
        """Label one value of each parameter."""
        return {name: values[0, ...] for name, values in self.draws(numbered).items()}

    def _shaped(self, numbered: Mapping[str, Floats], name: str) -> Floats:
        return np.reshape(numbered[name], (-1, *self.numbered.shape(name)))


def numbered_priors(
    given: Mapping[str, Prior], keys: Keys, dynamics: Sequence[Dynamics]
) -> dict[str, Prior]:
    """Give a prior such as `specific_sigma` to each population that has none of its own."""
    numbered = dict(given)
    for naming in _own_namings(keys, dynamics):
        for base in BASE_NAMES:
            if (name := naming.unnumbered(base)) in given:
                numbered.pop(name, None)
                numbered.setdefault(naming(base), given[name])
    return numbered


def numbered_draws(fitted: Fitted, name: str) -> Floats:
    """Return a parameter of a fit with the draws first, and then any populations."""
    values = fitted.posterior[name]
    keys = Keys.of(fitted.data)
    if not set(keys.labels) & set(values.dims):
        return fitted.draws(name)
    by_population = keys.gather(values.transpose(..., *keys.labels).values, axis=2)
    return by_population.reshape(fitted.count, *by_population.shape[2:])
