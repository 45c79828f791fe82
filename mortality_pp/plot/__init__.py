"""Plots. Each takes `ax=`, returns matplotlib objects and changes no global setting."""

from ._draws import fan, heatmap, paths
from ._fits import indexes, parameters, residuals

__all__ = ["fan", "heatmap", "indexes", "parameters", "paths", "residuals"]
