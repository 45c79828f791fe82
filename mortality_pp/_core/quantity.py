"""Which quantity an observed variable holds, and how it turns into the others."""

from enum import Enum

import numpy as np
import xarray as xr

from .._data.dataset import observed_rates
from .._numerics.jit import Floats

# A count of zero stands for this many deaths where its logarithm is needed.
HALF_A_DEATH = 0.5


class Quantity(Enum):
    DEATHS = "deaths"
    RATE = "mx"
    LOG_RATE = "log_mx"

    @classmethod
    def of(cls, values: Floats, data: xr.Dataset, used: xr.DataArray) -> "Quantity | None":
        """Recognise the values of the `used` cells, if they are any of the three."""
        rates = observed_rates(data).values[used.values]
        if "deaths" in data:
            deaths = data["deaths"].values[used.values]
            if np.allclose(values, deaths) or np.array_equal(values, deaths.round()):
                return cls.DEATHS
        if np.allclose(values, rates, atol=0):
            return cls.RATE
        if (rates > 0).all() and np.allclose(values, np.log(rates)):
            return cls.LOG_RATE
        return None

    def to_rates(self, values: Floats, exposure: Floats) -> Floats:
        if self is Quantity.DEATHS:
            return values / exposure
        return values if self is Quantity.RATE else np.exp(values)

    def log_slope(self, values: Floats) -> Floats:
        """Return what turns a log density of these values into one of their log rates."""
        return np.zeros(values.shape) if self is Quantity.LOG_RATE else np.log(values)
