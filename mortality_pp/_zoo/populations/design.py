"""Where the parameters of several populations lie in the kernels' vector of values."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._core.likelihoods import Likelihood, Observations
from ..._surface.design import SHARED, Block, Design
from ..._surface.kernels.surface import Surface
from ..._surface.keys import Keys
from ..._surface.terms import Dynamics

# The vector starts with a run of ones, the index that alpha multiplies.
_ONES = "ones"
_INDEX_OF = {"alpha": _ONES, "B": "K", "beta": "kappa"}
_PARTNER_OF = _INDEX_OF | {index: loading for loading, index in _INDEX_OF.items()}


class JointTerms(NamedTuple):
    """Which parts of ``alpha[x, i] + B[x] K[t] + beta[x, i] kappa[t, i]`` a model has."""

    likelihood: Likelihood
    dynamics: list[Dynamics]
    has_common_index: bool
    shares_beta: bool

    @property
    def loadings(self) -> list[str]:
        return ["alpha", "B", "beta"] if self.has_common_index else ["alpha", "beta"]

    def is_shared(self, name: str) -> bool:
        return name in (_ONES, "B", "K") or (name == "beta" and self.shares_beta)

    @property
    def couples_indexes(self) -> bool:
        return any(each.naming.series > 1 for each in self.dynamics)


def _dim_of(name: str) -> str:
    return "age" if name in _INDEX_OF else "year"


def _starts(terms: JointTerms, data: xr.Dataset, count: int) -> tuple[dict[str, list[int]], int]:
    """Return where each factor starts for each population, and the length of the vector."""
    indexes = [_INDEX_OF[name] for name in terms.loadings if name != "alpha"]
    starts = {}
    length = 0
    for name in (_ONES, *terms.loadings, *indexes):
        size = data.sizes[_dim_of(name)]
        copies = 1 if terms.is_shared(name) else count
        starts[name] = [length + size * (member % copies) for member in range(count)]
        length += size * copies
    return starts, length


def _blocks(terms: JointTerms, data: xr.Dataset, starts: dict[str, list[int]]) -> list[Block]:
    blocks = []
    for name in (name for name in starts if name != _ONES):
        is_shared = terms.is_shared(name)
        # Indexes that move together couple the populations, as shared parameters do.
        couples = is_shared or (name == "kappa" and terms.couples_indexes)
        for member, first in enumerate(starts[name][:1] if is_shared else starts[name]):
            block = Block(
                name=name,
                term=None if is_shared else member + 1,
                dim=_dim_of(name),
                first=first,
                size=data.sizes[_dim_of(name)],
                partner=starts[_PARTNER_OF[name]][member],
                member=SHARED if couples else member,
            )
            blocks.append(block)
    return blocks


def joint_design(terms: JointTerms, data: xr.Dataset) -> Design:
    """The populations are the combinations of the data's keys."""
    keys = Keys.of(data)
    years = data["year"].values
    starts, length = _starts(terms, data, len(keys.populations))
    template = np.zeros(length)
    template[: years.size] = 1.0
    products = np.array([[starts[name], starts[_INDEX_OF[name]]] for name in terms.loadings])
    offset = data["offset"].values if "offset" in data else np.zeros(data["weight"].shape)
    return Design(
        observations=Observations.of(data, terms.likelihood),
        dynamics=terms.dynamics,
        labels={"age": data["age"].values, "year": years},
        year_dates=years,
        blocks=_blocks(terms, data, starts),
        template=template,
        surface=Surface(
            products=np.array(np.moveaxis(products, -1, 0), order="C"),
            offset=np.array(keys.gather(offset).reshape(-1, years.size), order="C"),
            cohort=np.zeros((0, 0), np.int64),
            cohort_loading=0,
            cohort_index=0,
        ),
        keys=keys,
    )
