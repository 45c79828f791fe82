"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, TypeAlias

import xarray as xr

Fit: TypeAlias = Any  # InferenceData under ArviZ 0.x, DataTree under ArviZ 1.


def make_fit(groups: Mapping[str, xr.Dataset]) -> Fit:
    """Return the container that the installed PyMC returns."""
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def groups_of(fit: Fit) -> dict[str, xr.Dataset]:
    if isinstance(fit, xr.DataTree):
        return {name: node.to_dataset() for name, node in fit.children.items()}
    if type(fit).__name__ == "InferenceData":
        return {name: fit[name] for name in fit.groups()}
    raise TypeError(f"Expected a fit, as model.fit(data) returns it, not {type(fit).__name__}.")


def set_group(fit: Fit, name: str, group: xr.Dataset) -> None:
    if isinstance(fit, xr.DataTree):
        fit[name] = xr.DataTree(group)
    elif name in fit.groups():
        setattr(fit, name, group)
    else:
        fit.add_groups({name: group})
