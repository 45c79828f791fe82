"""One small case of every model."""

import mortality_pp as mpp
from mortality_pp._core.model import public_models

from support import danes

_SPECIAL = {
    "M8": mpp.M8(110),
    "MortalityLaw": mpp.MortalityLaw("makeham"),
    "HeligmanPollard": mpp.HeligmanPollard(reduced=True),
    "Ensemble": mpp.Ensemble([mpp.LeeCarter(), mpp.CBD()]),
    "BlackburnSherris": mpp.BlackburnSherris(1),
    "CIR": mpp.CIR(1),
}
MODELS = {name: _SPECIAL.get(name) or kind() for name, kind in public_models().items()}
ONE_YEAR = ("MortalityLaw", "HeligmanPollard", "DLMSmoother")
# One model of each family.
FAMILIES = (
    "M7",
    "BayesianLeeCarter",
    "CzadoLeeCarter",
    "LiLee",
    "STAR",
    "SmoothTrend",
    "Ensemble",
    "AFRNS",
    *ONE_YEAR,
)


def small_data(name):
    data = danes((70, 81), (2001, 2012), None if MODELS[name]._joint else "male")
    return data.sel(year=[2012]) if name in ONE_YEAR else data
