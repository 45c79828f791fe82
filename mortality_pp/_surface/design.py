"""Where each parameter of a model lies in the kernels' vector of values."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._core.grid import common_step
from .._core.likelihoods import Observations
from .._core.problem import Layout
from .._core.processes import RandomWalk
from .._data.periods import middles
from .._numerics.arrow import Groups
from .._numerics.jit import Floats, Ints
from .._numerics.likelihood import Cells
from .kernels.surface import Surface
from .terms import Terms


class Block(NamedTuple):
    """An estimated vector. `partner` is where the factor that it multiplies starts."""

    name: str
    term: int | None
    dim: str
    first: int
    size: int
    partner: int
    member: int = 0  # Its population, or -1 if several depend on it.

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)


class Design:
    """A model laid out on the grid of prepared data."""

    def __init__(self, terms: Terms, data: xr.Dataset):
        self.observations = Observations.of(data, terms.likelihood)
        self.cells = self.observations.cells()
        self.dynamics = terms.dynamics
        ages, years = data["age"].values, data["year"].values
        self.labels = {"age": ages, "year": years, "cohort": years[:0]}
        # Only a random walk can take uneven steps.
        self._year_dates = middles(data) if isinstance(terms.period_process, RandomWalk) else years
        self.shape = (ages.size, years.size)
        unknown_year = np.full(years.size, np.nan)
        # Each is (name of the loading, term, age function, year function); NaN is estimated.
        products: list[tuple[str, Any, Floats, Floats]] = []
        if terms.static_age:
            products.append(("alpha", None, np.full(ages.size, np.nan), np.ones(years.size)))
        if terms.age_trend:
            products.append(
                (terms.trend_name, None, np.full(ages.size, np.nan), data["centred_year"].values)
            )
        for row in range(len(terms.period)):
            products.append(("beta", row + 1, data["age_function"].values[row], unknown_year))

        born, cohort_loading = np.zeros((0, 0), dtype=np.int64), np.zeros(ages.size)
        if terms.cohort is not None:
            step, first = common_step(years), years[0] - ages[-1]
            self.labels["cohort"] = np.arange(first, years[-1] - ages[0] + 1, step)
            born = ((years - ages[:, None] - first) // step).astype(np.int64)
            cohort_loading = data["cohort_age_function"].values
        offset = data["offset"].values if "offset" in data else np.zeros(self.shape)

        age_rows = [product[2] for product in products] + [cohort_loading]
        year_rows = [product[3] for product in products] + [
            np.full(self.labels["cohort"].size, np.nan)
        ]
        fixed = np.concatenate(age_rows + year_rows)
        self.template, self.size = np.nan_to_num(fixed), fixed.size
        starts = np.cumsum([0] + [row.size for row in age_rows + year_rows]).tolist()
        places = np.array(starts[:-1]).reshape(2, -1).T
        self.surface = Surface(
            places[None, :-1].copy(), np.array(offset, order="C"), born, *places[-1].tolist()
        )
        names = [(name, term, "kappa", "year") for name, term, _, _ in products]
        loadings, indexes = [], []
        for k, (name, term, index, dim) in enumerate(
            [*names, ("beta_cohort", None, "gamma", "cohort")]
        ):
            left, right = starts[k], starts[len(age_rows) + k]
            if np.isnan(age_rows[k]).any():
                loadings.append(Block(name, term, "age", left, ages.size, right))
            if np.isnan(year_rows[k]).any():
                indexes.append(Block(index, term, dim, right, year_rows[k].size, left))
        self.blocks = loadings + indexes
        self.free: Ints = np.flatnonzero(np.isnan(fixed))

    def dates(self, dim: str) -> Floats:
        """Return when each value of an index applies."""
        return self._year_dates if dim == "year" else self.labels[dim]

    def named(self, name: str) -> list[Block]:
        return [block for block in self.blocks if block.name == name]

    def bilinear(self) -> list[tuple[Block, Block]]:
        """Return the (loading, index) pairs in which both are estimated."""
        starts = {block.first: block for block in self.blocks}
        return [
            (b, starts[b.partner]) for b in self.blocks if b.dim == "age" and b.partner in starts
        ]

    def loading_of(self, index: Block, values: Floats) -> Floats:
        return values[index.partner : index.partner + self.shape[0]]

    def positions(self, name: str) -> Ints:
        return np.concatenate([np.arange(b.first, b.first + b.size) for b in self.named(name)])

    def groups(self, positions: Ints) -> Groups:
        members = np.zeros(self.size, dtype=int)
        for block in self.blocks:
            members[block.span] = block.member
        *own, shared = (
            positions[members[positions] == m] for m in (*range(len(self.surface.products)), -1)
        )
        return Groups(own, shared)

    def cells_with(self, response: Floats) -> Cells:
        """Return the cells with another response, given in the order of the fit's observations."""
        return self.cells._replace(response=self.observations.on_grid(response).ravel())

    def layout(self) -> Layout:
        """Describe the surface's parameters; processes and dispersion come on top."""
        dims: dict[str, tuple[str, ...]] = {}
        coords = {**self.labels, "term": np.arange(1, len(self.named("kappa")) + 1)}
        for block in self.blocks:
            terms = [other.term for other in self.named(block.name)]
            dim = "term" if len(terms) == coords["term"].size else "free_term"
            dims[block.name] = (dim, block.dim) if len(terms) > 1 else (block.dim,)
            if len(terms) > 1:
                coords[dim] = np.array(terms)
        return Layout(dims, coords)
