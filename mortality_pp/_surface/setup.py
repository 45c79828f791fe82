"""A surface made ready for the optimiser and the sampler."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from .._numerics.jit import Floats
from . import constraints, pilot
from .constraints import Constraint
from .design import Design
from .pilot import Pilot
from .terms import Terms


class Setup(NamedTuple):
    """`start` is the pilot estimate, moved onto the constraints."""

    design: Design
    pilot: Pilot
    identification: constraints.Identification
    start: Floats

    @classmethod
    def of(cls, terms: Terms, data: xr.Dataset, given: Sequence[Constraint] = ()) -> "Setup":
        design = Design(terms, data)
        rough = pilot.estimate(design)
        identification = constraints.identify(design, rough, given)
        start = constraints.feasible(
            design, identification, rough.values, rough.cell_weights(design)
        )
        return cls(design, rough, identification, start)
