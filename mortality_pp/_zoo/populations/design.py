"""Where the parameters of several populations lie, their first estimate, and their constraints."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._core.likelihoods import Likelihood, Observations
from ..._core.problem import Layout
from ..._data.dataset import keys_of
from ..._numerics.jit import Floats
from ..._numerics.likelihood import Cells
from ..._surface.constraints import Identification, Rule
from ..._surface.design import Block, Design
from ..._surface.kernels.surface import Surface
from ..._surface.pilot import Pilot, crude_surface
from ..._surface.setup import Setup
from ..._surface.terms import Dynamics


def population_labels(data: xr.Dataset) -> list[str]:
    keys = keys_of(data["weight"])
    places = np.ndindex(*(data.sizes[key] for key in keys))
    return [
        ", ".join(str(data[key].values[i]) for key, i in zip(keys, place, strict=True))
        for place in places
    ]


class JointTerms(NamedTuple):
    """Which parts of ``alpha[x, i] + B[x] K[t] + beta[x, i] kappa[t, i]`` a model has."""

    likelihood: Likelihood
    dynamics: list[Dynamics]
    has_common_index: bool
    shares_beta: bool
    couples_indexes: bool


class JointDesign(Design):
    """The populations are the combinations of the data's keys, along one dimension."""

    def __init__(self, terms: JointTerms, data: xr.Dataset):
        self._data_cells, self.populations = (
            Observations.of(data, terms.likelihood),
            population_labels(data),
        )
        self._ordered = data.transpose(..., "age", "year")
        self.observations = Observations.of(self._ordered, terms.likelihood)
        self.cells, self.dynamics = (
            self.observations.cells(),
            terms.dynamics,
        )
        self.labels = {dim: data[dim].values for dim in ("age", "year")}
        self._year_dates = self.labels["year"]
        self.shape = ages, years = data.sizes["age"], data.sizes["year"]
        members, self.size, starts = range(len(self.populations)), years, {}
        own = {"alpha": True, "B": False, "beta": not terms.shares_beta, "K": False, "kappa": True}
        partners = {"B": "K", "K": "B", "beta": "kappa", "kappa": "beta"}
        for name in (name for name in own if terms.has_common_index or name not in ("B", "K")):
            for member in members if own[name] else [-1]:
                starts[name, member] = self.size
                self.size += years if name in ("K", "kappa") else ages

        def start(name: str | None, member: int) -> int:
            return starts.get((str(name), member), starts.get((str(name), -1), 0))

        self.blocks = []
        for (name, member), first in starts.items():
            dim, partner = (
                "year" if name in ("K", "kappa") else "age",
                start(partners.get(name), max(member, 0)),
            )
            # Indexes that move together couple the populations, as shared parameters do.
            group = -1 if name == "kappa" and terms.couples_indexes else member
            self.blocks.append(
                Block(
                    name,
                    None if member < 0 else member + 1,
                    dim,
                    first,
                    self.labels[dim].size,
                    partner,
                    group,
                )
            )
        pairs = [("alpha", None), *[("B", "K")] * terms.has_common_index, ("beta", "kappa")]
        products = np.array(
            [[[start(name, member) for name in pair] for pair in pairs] for member in members]
        )
        offset = (
            self._ordered["offset"].values if "offset" in data else np.zeros(self.cells.size.size)
        )
        self.surface = Surface(
            products,
            np.array(offset.reshape(-1, years), order="C"),
            np.zeros((0, 0), np.int64),
            0,
            0,
        )
        self.template, self.free = (np.arange(self.size) < years) * 1.0, np.arange(years, self.size)

    def cells_with(self, response: Floats) -> Cells:
        grid = self._data_cells.on_grid(response).reshape(*self.shape, -1)
        return self.cells._replace(response=np.moveaxis(grid, -1, 0).ravel())

    def layout(self) -> Layout:
        dims: dict[str, tuple[str, ...]] = {
            b.name: (b.dim,) if b.term is None else ("population", b.dim) for b in self.blocks
        }
        return Layout(dims, {**self.labels, "population": self.populations})

    def each(self) -> list[Observations]:
        keys = self._ordered["weight"].dims[:-2]
        places = np.ndindex(self._ordered["weight"].shape[:-2])
        parts = (self._ordered.isel(dict(zip(keys, place, strict=True))) for place in places)
        return [Observations.of(part, self.observations.likelihood) for part in parts]


def _leading(rest: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the scaled loading and the index whose product is closest to (age, column)."""
    rest = rest + 1e-6 * np.outer(np.linspace(1, 2, len(rest)), np.cos(np.arange(rest.shape[1])))
    index = np.linalg.svd(np.sqrt(weight)[:, None] * rest, full_matrices=False)[2][0]
    loading = rest @ index
    size = (
        loading.sum()
        if _is_balanced(loading)
        else np.abs(loading).sum() * np.sign(weight @ loading or 1)
    )
    return loading / size, index * size


def _is_balanced(loading: Floats) -> bool:
    return bool(abs(loading.sum()) > 0.7 * np.abs(loading).sum())


def _estimate(
    design: JointDesign, rest: Floats, weights: Floats, common: tuple[Floats, Floats] | None
) -> Floats:
    values = design.template.copy()
    if common:
        values[design.positions("B")], values[design.positions("K")] = common
        rest = rest - np.outer(*common)
    if len(design.named("beta")) == 1:
        found = [_leading(np.hstack(list(rest)), weights.sum(axis=0))]
    else:
        found = list(map(_leading, rest, weights))
    values[design.positions("beta")], values[design.positions("kappa")] = map(
        np.concatenate, zip(*found, strict=True)
    )
    return values


def _rules(design: JointDesign, values: Floats, weights: Floats, seen: np.ndarray) -> list[Rule]:
    """Centre each index in place, and return the constraints, which `values` then meet."""
    rules = []
    for block in (block for block in design.blocks if block.name != "alpha"):
        own, title = (
            values[block.span],
            block.name + (f"[{design.populations[block.term - 1]}]" if block.term else ""),
        )
        weight = weights[block.term - 1] if block.term else weights.sum(axis=0)
        if block.dim == "year":
            own -= own[seen[block.span]].mean()
            rules.append(Rule(block, seen[block.span] * 1.0, 0.0, f"sum({title}) = 0"))
        elif _is_balanced(own):
            rules.append(Rule(block, np.ones(own.size), 1.0, f"sum({title}) = 1"))
        else:
            rules.append(
                Rule(
                    block,
                    weight * own,
                    float(weight @ own**2),
                    f"{title} is scaled like its SVD estimate",
                )
            )
    if design.named("B") and len(design.named("beta")) == 1:
        # A multiple of K could pass into every kappa, and B would make up for it.
        (common,), pull = design.named("B"), weights.sum(axis=0) * values[design.positions("beta")]
        rules.append(
            Rule(
                common,
                pull,
                float(pull @ values[common.span]),
                "B holds no more of beta than its SVD estimate",
            )
        )
    return rules


def setup(terms: JointTerms, data: xr.Dataset, leader: int | None = None) -> Setup:
    """Estimate the common term first, from the average population or from the `leader`."""
    design = JointDesign(terms, data)
    offsets = design.surface.offset.reshape(-1, *design.shape)
    levels, cells, weights = map(
        np.array, zip(*map(crude_surface, design.each(), offsets), strict=True)
    )
    used = design.observations.used.values.reshape(cells.shape)
    times, observed = design.labels["year"], used.any(axis=1)
    cells = np.array(
        [
            [np.interp(times, times[at], row[at]) for row in part]
            for part, at in zip(cells, observed, strict=True)
        ]
    )
    alpha = cells.mean(axis=2, keepdims=True)
    rest, common = cells - alpha, None
    if design.named("K"):
        common = _leading(
            np.average(rest, 0, weights.sum(axis=1)) if leader is None else rest[leader],
            weights.sum(axis=0),
        )
    values, seen = _estimate(design, rest, weights, common), np.zeros(design.size, bool)
    values[design.positions("alpha")] = alpha.ravel()
    for block in design.blocks:
        part = used[block.term - 1] if block.term else used.any(axis=0)
        seen[block.span] = part.any(axis=0 if block.dim == "year" else 1)
    identification = Identification(_rules(design, values, weights, seen), np.flatnonzero(seen))
    return Setup(design, Pilot(values, levels, weights, set()), identification, values)
