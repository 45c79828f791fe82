"""What a model declares, and its parameters as given, as reported and for the kernels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.problem import Layout
from ..._errors import listing
from ..._numerics.jit import Floats
from ..._sampling.drivers import Draws
from .loadings import System

Entries = dict[tuple[int, int], float]


def _at(places: list[tuple[int, int]]) -> Any:
    return (..., *map(np.array, zip(*places, strict=True)))


def stacked(rows: Iterable[Any]) -> Any:
    """Turn named tuples into one whose fields have a row for each."""
    rows = list(rows)
    return type(rows[0])(*map(np.array, zip(*rows, strict=True)))


@dataclass(frozen=True)
class Structure:
    """Delta is the sum of each parameter times its entries: first the `rates`, then the `links`.

    `swappable` lists sets of factors that could change places, so their rates are ordered.
    """

    factors: tuple[str, ...]
    level: tuple[float, ...]
    rates: tuple[Entries, ...]
    links: tuple[Entries, ...] = ()
    swappable: tuple[tuple[int, ...], ...] = ()
    ageing: tuple[float, ...] = ()
    dependent: bool = False
    square_root: bool = False

    @property
    def size(self) -> int:
        return len(self.factors)

    @property
    def basis(self) -> Floats:
        basis = np.zeros((len(self.rates + self.links), self.size, self.size))
        for matrix, entries in zip(basis, self.rates + self.links, strict=True):
            matrix[tuple(zip(*entries, strict=True))] = list(entries.values())
        return basis

    @property
    def _places(self) -> dict[str, list[tuple[int, int]]]:
        """Return where each reported entry of `delta` and `sigma` lies in its matrix."""
        shocks = [
            (i, j) for i in range(self.size) for j in range(0 if self.dependent else i, i + 1)
        ]
        return {
            "delta": [next(iter(entries)) for entries in self.rates + self.links],
            "sigma": shocks,
        }

    def layout(self) -> Layout:
        dims: dict[str, tuple[str, ...]] = {name: (f"{name}_entry",) for name in self._places}
        dims |= dict.fromkeys(["kappa", "x0", *["theta_P"] * self.square_root], ("factor",))
        dims |= dict.fromkeys([*["gamma"] * bool(self.ageing), "r1", "r2", "rc"], ())
        coords = {
            f"{name}_entry": [self.factors[i] + f",{self.factors[j]}" * (i != j) for i, j in places]
            for name, places in self._places.items()
        }
        return Layout(dims, coords | {"factor": list(self.factors)})

    def checked(self, given: Mapping[str, Any], needed: set[str] | None = None) -> Draws:
        """Return a user's parameters as reported. `Delta` and `Sigma` may be whole matrices."""
        layout, found = (
            self.layout(),
            {name: np.array(value, dtype=float) for name, value in given.items()},
        )
        for name, places in self._places.items():
            if (matrix := found.pop(name.capitalize(), None)) is not None:
                square = matrix.shape == (self.size, self.size)
                found[name] = np.array([matrix[place] if square else 0.0 for place in places])
                if not square or not np.allclose(
                    self._matrix(name, found[name]), matrix, rtol=1e-12, atol=0
                ):
                    raise ValueError(
                        f"{name.capitalize()} does not have this model's pattern; its free "
                        f"entries are {listing(layout.coords[f'{name}_entry'], 30)}."
                    )
        needed = set(layout.dims) & needed if needed else set(layout.dims)
        if not needed <= set(found) <= set(layout.dims):
            raise ValueError(
                f"This model takes the parameters {listing(layout.dims, 20)}, not "
                f"{listing(found, 20)}."
            )
        for name, values in found.items():
            positive = name in ("r1", "rc") or (
                self.square_root and name in ("sigma", "kappa", "x0", "theta_P")
            )
            if (
                values.size != np.prod(layout.shape(name))
                or not (np.isfinite(values) & (values > 0 if positive else True)).all()
            ):
                raise ValueError(
                    f"{name} must be {int(np.prod(layout.shape(name)))} "
                    f"{'positive' if positive else 'finite'} numbers."
                )
        return {
            name: found.get(name, np.ones(layout.shape(name))).reshape(layout.shape(name))
            for name in layout.dims
        }

    def _matrix(self, name: str, entries: Floats) -> Floats:
        if name == "delta":
            return np.tensordot(entries, self.basis, 1)
        matrix = np.zeros((*entries.shape[:-1], self.size, self.size))
        matrix[_at(self._places[name])] = entries
        return matrix

    def template(self, base: float) -> System:
        zeros, ageing = np.zeros(self.size), np.array(self.ageing or [0] * self.size, float)
        return System(
            np.array(self.level, float),
            ageing,
            float(base),
            self.square_root,
            np.diag(zeros),
            np.diag(zeros),
            zeros,
            zeros,
            0.0,
            np.zeros(3),
        )

    def systems(self, p: Draws, base: float) -> list[System]:
        """Build the kernels' form of reported parameters, which have one draw a row."""
        template, count = self.template(base), len(p["r1"])
        matrices = [np.ascontiguousarray(self._matrix(name, p[name])) for name in self._places]
        vectors = [
            np.array(p.get(name, np.zeros((count, self.size))), order="C")
            for name in ("kappa", "theta_P")
        ]
        rest = (
            p.get("gamma", np.zeros(count)).tolist(),
            np.column_stack([p["r1"], p["r2"], p["rc"]]),
        )
        return [System(*template[:4], *row) for row in zip(*matrices, *vectors, *rest, strict=True)]

    def system(self, p: Draws, base: float) -> System:
        return self.systems({name: np.asarray(value)[None] for name, value in p.items()}, base)[0]

    def entries(self, Delta: Any, Sigma: Any) -> dict[str, Any]:
        """Pick `delta` and `sigma` out of their matrices, which are arrays or tensors."""
        matrices = {"delta": Delta, "sigma": Sigma}
        return {name: matrices[name][_at(places)] for name, places in self._places.items()}

    def reported(self, system: System, x0: Floats) -> Draws:
        """Return the parameters of one system, or of one whose fields have a row for each draw."""
        p = self.entries(system.Delta, system.Sigma)
        p |= {
            "kappa": system.kappa,
            "x0": x0,
            "theta_P": system.theta,
            "gamma": np.asarray(system.gamma),
        }
        p |= dict(zip(("r1", "r2", "rc"), system.noise.T, strict=True))
        return {name: p[name] for name in self.layout().dims}

    def reordered(self, p: Draws, places: Any) -> Draws:
        """Let the swappable sets of factors change places."""
        system, order = self.system(p, 0), np.arange(self.size)
        order[np.ravel(self.swappable)] = np.ravel([self.swappable[i] for i in places])
        Sigma = np.linalg.qr(system.Sigma[order].T, mode="r").T
        matrices = {
            "Delta": system.Delta[np.ix_(order, order)],
            "Sigma": Sigma * np.where(Sigma.diagonal() < 0, -1, 1),
        }
        return self.reported(
            system._replace(**matrices, kappa=system.kappa[order], theta=system.theta[order]),
            p["x0"][order],
        )

    def in_order(self, p: Draws) -> Draws:
        return self.reordered(p, np.argsort(p["delta"])) if self.swappable and not self.links else p
