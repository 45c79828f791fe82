"""Where each parameter of a model lies in the kernels' vector of values.

The predictor is a sum of products: a loading, which is a function of age, times an index, which
is a function of year or cohort. The vector holds every such factor, whether estimated or fixed.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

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
from .keys import POPULATION, Keys
from .terms import Dynamics, Terms

# The `member` of a block on which several populations depend.
SHARED = -1


class Block(NamedTuple):
    """An estimated factor, which is a parameter or one row of it."""

    name: str
    term: int | None  # Which period term or population it belongs to, counted from 1.
    dim: str
    first: int
    size: int
    partner: int  # Where the factor that it multiplies starts.
    member: int = 0  # Its population, counted from 0.

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def positions(self) -> Ints:
        return np.arange(self.first, self.first + self.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A model laid out on the grid of prepared data."""

    observations: Observations
    dynamics: list[Dynamics]
    labels: dict[str, np.ndarray]  # The ages, the years and any cohorts.
    year_dates: Floats  # When each year's index applies.
    blocks: list[Block]
    template: Floats  # The fixed factors, with zeros in place of the estimated ones.
    surface: Surface
    keys: Keys = field(default_factory=Keys)

    @property
    def shape(self) -> tuple[int, int]:
        return self.labels["age"].size, self.labels["year"].size

    @property
    def size(self) -> int:
        return self.template.size

    @cached_property
    def cells(self) -> Cells:
        cells = self.observations.cells()
        return cells._replace(
            response=self._by_population(cells.response),
            size=self._by_population(cells.size),
            weight=self._by_population(cells.weight),
        )

    def _by_population(self, grid: Floats) -> Floats:
        """Put the data's cells in the kernels' order, one population after another."""
        return self.keys.gather(grid.reshape(self.observations.used.shape)).ravel()

    @cached_property
    def free(self) -> Ints:
        """The positions of all that is estimated."""
        return np.sort(np.concatenate([block.positions for block in self.blocks]))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(block.name for block in self.blocks))

    def dates(self, dim: str) -> Floats:
        """Return when each value of an index applies."""
        return self.year_dates if dim == "year" else self.labels[dim]

    def named(self, name: str) -> list[Block]:
        return [block for block in self.blocks if block.name == name]

    def driven_by(self, dynamics: Dynamics) -> list[Block]:
        return self.named(dynamics.parameter)[dynamics.rows]

    def title(self, block: Block) -> str:
        """Name a block in a message."""
        if block.term and self.keys.labels:
            return f"{block.name}[{self.keys.populations[block.term - 1]}]"
        is_numbered = block.term and len(self.named("kappa")) > 1
        return f"{block.name}[{block.term}]" if is_numbered else block.name

    def bilinear(self) -> list[tuple[Block, Block]]:
        """Return the (loading, index) pairs in which both are estimated."""
        starting_at = {block.first: block for block in self.blocks}
        return [
            (loading, starting_at[loading.partner])
            for loading in self.blocks
            if loading.dim == "age" and loading.partner in starting_at
        ]

    @property
    def has_ridge(self) -> bool:
        """Whether a trend can pass almost freely between a period index and the cohort index."""
        return bool(self.named("gamma") and self.bilinear())

    def loading_of(self, index: Block, values: Floats) -> Floats:
        return values[index.partner : index.partner + self.shape[0]]

    def positions(self, name: str) -> Ints:
        return np.concatenate([block.positions for block in self.named(name)])

    def groups(self, positions: Ints) -> Groups:
        """Sort positions into each population's own, and the shared ones."""
        members = np.zeros(self.size, dtype=int)
        for block in self.blocks:
            members[block.span] = block.member
        members = members[positions]
        own = [positions[members == member] for member in range(len(self.surface.products))]
        return Groups(own, positions[members == SHARED])

    def cells_with(self, response: Floats) -> Cells:
        """Return the cells with another response, given in the order of the fit's observations."""
        return self.cells._replace(
            response=self._by_population(self.observations.on_grid(response))
        )

    def layout(self) -> Layout:
        """Describe the surface's parameters; processes and dispersion come on top."""
        period_terms = len(self.named("kappa"))
        layout = Layout(dims={}, coords=dict(self.labels))
        layout.coords["term"] = np.arange(1, period_terms + 1)
        layout.coords[POPULATION] = self.keys.populations
        for name in self.names:
            rows = self.named(name)
            if len(rows) == 1:
                layout.dims[name] = (rows[0].dim,)
            elif self.keys.labels:
                layout.dims[name] = (POPULATION, rows[0].dim)
            elif len(rows) == period_terms:
                layout.dims[name] = ("term", rows[0].dim)
            else:
                layout.dims[name] = ("free_term", rows[0].dim)
                layout.coords["free_term"] = np.array([row.term for row in rows])
        return layout


class _Product(NamedTuple):
    """One term of the predictor. A factor that is to be estimated holds NaN."""

    loading_name: str
    loading: Floats
    series: Floats
    index_name: str = "kappa"
    dim: str = "year"
    term: int | None = None


def _year_products(terms: Terms, data: xr.Dataset) -> list[_Product]:
    unknown_by_age = np.full(data.sizes["age"], np.nan)
    unknown_by_year = np.full(data.sizes["year"], np.nan)
    products = []
    if terms.static_age:
        products.append(_Product("alpha", unknown_by_age, series=np.ones(data.sizes["year"])))
    if terms.age_trend:
        time = data["centred_year"].values
        products.append(_Product(terms.trend_name, unknown_by_age, series=time))
    for row in range(len(terms.period)):
        loading = data["age_function"].values[row]
        products.append(_Product("beta", loading, series=unknown_by_year, term=row + 1))
    return products


def _cohorts(ages: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, Ints]:
    """Return the years of birth, and each cell's place among them."""
    step = common_step(years)
    cohorts = np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1, step)
    return cohorts, ((years - ages[:, None] - cohorts[0]) // step).astype(np.int64)


def _estimated_blocks(products: list[_Product], starts: Ints) -> list[Block]:
    """`starts` has a row for each product: where its loading and its index start."""
    loadings = []
    indexes = []
    for product, (loading_at, index_at) in zip(products, starts.tolist(), strict=True):
        loading = Block(
            name=product.loading_name,
            term=product.term,
            dim="age",
            first=loading_at,
            size=product.loading.size,
            partner=index_at,
        )
        index = Block(
            name=product.index_name,
            term=product.term,
            dim=product.dim,
            first=index_at,
            size=product.series.size,
            partner=loading_at,
        )
        if np.isnan(product.loading).any():
            loadings.append(loading)
        if np.isnan(product.series).any():
            indexes.append(index)
    return loadings + indexes


def one_population_design(terms: Terms, data: xr.Dataset) -> Design:
    """The vector holds all the loadings, and then all the indexes."""
    ages = data["age"].values
    years = data["year"].values
    # The kernels always have a cohort product, which is empty if the model has none.
    cohorts = years[:0]
    cohort_of_cell = np.zeros((0, 0), dtype=np.int64)
    cohort_loading = np.zeros(ages.size)
    if terms.cohort is not None:
        cohorts, cohort_of_cell = _cohorts(ages, years)
        cohort_loading = data["cohort_age_function"].values
    gamma = np.full(cohorts.size, np.nan)
    products = _year_products(terms, data)
    products.append(_Product("beta_cohort", cohort_loading, gamma, "gamma", dim="cohort"))

    factors = [each.loading for each in products] + [each.series for each in products]
    starts = np.cumsum([0] + [factor.size for factor in factors[:-1]]).reshape(2, -1).T
    offset = data["offset"].values if "offset" in data else np.zeros((ages.size, years.size))
    return Design(
        observations=Observations.of(data, terms.likelihood),
        dynamics=terms.dynamics,
        labels={"age": ages, "year": years, "cohort": cohorts},
        # Only a random walk can take uneven steps.
        year_dates=middles(data) if isinstance(terms.period_process, RandomWalk) else years,
        blocks=_estimated_blocks(products, starts),
        template=np.nan_to_num(np.concatenate(factors)),
        surface=Surface(
            products=starts[None, :-1].copy(),
            offset=np.array(offset, order="C"),
            cohort=cohort_of_cell,
            cohort_loading=int(starts[-1, 0]),
            cohort_index=int(starts[-1, 1]),
        ),
    )
