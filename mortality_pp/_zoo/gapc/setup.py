"""A surface made ready for the optimiser and the sampler."""

from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from ..._kernels.jit import Floats
from . import constraints, pilot
from .design import Design
from .pilot import Pilot

if TYPE_CHECKING:
    from .model import GAPC


class Setup(NamedTuple):
    """`start` is the pilot estimate, moved onto the constraints."""

    design: Design
    pilot: Pilot
    identification: constraints.Identification
    start: Floats

    @classmethod
    def of(cls, model: "GAPC", data: xr.Dataset) -> "Setup":
        design = Design(model, data)
        rough = pilot.estimate(design)
        identification = constraints.identify(design, rough, model._constraints())
        start = constraints.feasible(
            design, identification, rough.values, rough.cell_weights(design)
        )
        return cls(design, rough, identification, start)
