"""A surface made ready for the optimiser and the sampler."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from .._numerics.jit import Floats
from .constraints import Constraint, Identification
from .design import Design, one_population_design
from .identification import feasible, identify
from .pilot import Pilot, pilot_estimate
from .terms import Terms


class Setup(NamedTuple):
    """`start` is the pilot estimate, moved onto the constraints."""

    design: Design
    pilot: Pilot
    identification: Identification
    start: Floats

    @classmethod
    def of(cls, terms: Terms, data: xr.Dataset, given: Sequence[Constraint] = ()) -> "Setup":
        design = one_population_design(terms, data)
        pilot = pilot_estimate(design)
        identification = identify(design, pilot, given)
        start = feasible(design, identification, pilot.values, pilot.cell_weights(design))
        return cls(design=design, pilot=pilot, identification=identification, start=start)

    @property
    def parameter_count(self) -> int:
        """Count the dimensions in which the likelihood varies."""
        has_dispersion = self.design.observations.likelihood.dispersion_name is not None
        return self.identification.supported.size - len(self.identification.rules) + has_dispersion
