"""From one or two tidy tables to deaths and central exposures, or central rates."""

import numpy as np
import xarray as xr

from ..._errors import DataError, DataWarning, listing, warn
from ..quantities import mostly_fractions, mostly_negative
from ..tidy import grid_of
from . import names
from .exposures import as_counts, from_january
from .joins import side_by_side
from .layouts import Part
from .open_ages import with_one_open_age, with_open_age
from .options import Options
from .rates import with_central_rates

# What a quantity is to a model, which needs rates, or any two of the three.
_ROLES = {
    "deaths": "deaths",
    **dict.fromkeys((*names.EXPOSURES, names.JANUARY), "exposures"),
    **dict.fromkeys((*names.RATES, "survivors"), "rates"),
}
_EXPOSURE_KINDS = {"initial": "initial_exposure", "population": names.JANUARY}


def _roles(part: Part) -> list[str]:
    return list(dict.fromkeys(_ROLES[name] for name in part.table if name in _ROLES))


def only_role(part: Part) -> str | None:
    """Return what a table of one quantity holds: "unknown" if nothing tells, None if several."""
    roles = _roles(part)
    if "value" in part.table:
        roles.append(_ROLES.get(str(part.title.content), "unknown"))
    return roles[0] if len(roles) == 1 else None


def _as_values(part: Part, values: str | None, candidates: tuple[str, ...]) -> Part:
    """Name a table's main column as the user does, or else as its title does."""
    main = next((name for name in (values, *candidates) if name in part.table), None)
    kind = values or (part.title.content if main == "value" else main)
    if main is None or kind is None or kind in part.table:
        return part
    return part.renamed(main, kind)


def _as_exposure(part: Part, exposure: str | None) -> Part:
    """Follow the user's `exposure`. A column that is headed as initial stays so."""
    found = [name for name in part.table if _ROLES.get(name) == "exposures"]
    if len(found) > 1:
        raise DataError(
            f"{part.source} has more than one column of exposures: {listing(found)}. Keep one."
        )
    if exposure is None or found in ([], ["initial_exposure"]):
        return part
    return part.renamed(found[0], _EXPOSURE_KINDS.get(exposure, "exposure"))


def _check_signs(part: Part) -> None:
    for name in ("mx", "qx", "average_force", "value"):
        if name in part.table and mostly_negative(part.table[name].to_numpy()):
            raise DataError(
                f"{part.source} holds mostly negative values. If they are log rates, give "
                "values='log_mx'."
            )


def _grid(part: Part, options: Options) -> xr.Dataset:
    """Lay a table out, with any rates as `mx` and any head counts as `exposure`."""
    grids = []
    table = part.table.drop(columns=names.JANUARY, errors="ignore")
    if any(name in _ROLES for name in table):
        data = with_open_age(grid_of(table, part.source), options.open_age)
        grids.append(with_central_rates(data, part.source) if "rates" in _roles(part) else data)
    if names.JANUARY in part.table:
        grids.append(with_open_age(from_january(part), options.open_age))
    return side_by_side(grids[0], grids[1], part.source) if len(grids) > 1 else grids[0]


def _warn_of_fractions(part: Part, options: Options) -> None:
    if "deaths" not in part.table or options.values == "deaths":
        return
    if mostly_fractions(part.table["deaths"].to_numpy()):
        warn(
            f"{part.source}: nearly all the deaths are below 1, as rates are. If they are "
            "rates, call them mx; if not, give values='deaths'.",
            DataWarning,
        )


def alone(part: Part, options: Options) -> xr.Dataset:
    (part,) = with_one_open_age([part])
    part = _as_exposure(_as_values(part, options.values, (*names.RATES, "value")), options.exposure)
    _check_signs(part)
    if "value" in part.table:
        raise DataError(
            f"{part.source} does not say what its values are. Give values='mx', or qx, lx, log_mx "
            "or average_force; for deaths, give the exposures as a second file."
        )
    roles = _roles(part)
    if roles == ["rates"]:
        return _grid(part, options)
    if len(roles) > 1:
        _warn_of_fractions(part, options)
        return as_counts(_grid(part, options), part.source)

    held = "populations" if names.JANUARY in part.table else roles[0]
    remedy = (
        "their exposures or populations, as a second file or a column"
        if held == "deaths"
        else "the deaths first, and this file second"
    )
    raise DataError(
        f"{part.source} holds only {held}, and a model needs both deaths and exposure. "
        f"Give {remedy}."
    )


def _in_order(first: Part, second: Part) -> tuple[Part, Part]:
    """Put rates before deaths, and both before exposures, where the files tell which is which."""
    for part in (first, second):
        if only_role(part) is None:
            raise DataError(f"{part.source} has {listing(_roles(part))} already. Read it alone.")
    order = ["rates", "deaths", "unknown", "exposures"]
    is_reversed = order.index(str(only_role(first))) > order.index(str(only_role(second)))
    return (second, first) if is_reversed else (first, second)


def _named_pair(first: Part, second: Part, options: Options, both: str) -> tuple[Part, Part]:
    """Where nothing else tells, the first table holds deaths and the second exposures."""
    if only_role(first) != "exposures":
        first = _as_values(first, options.values, (*names.RATES, "deaths", "value"))
    first = _as_values(first, None, ("value",))
    _check_signs(first)
    if "value" in first.table and mostly_fractions(first.table["value"].to_numpy()):
        raise DataError(
            f"{first.source} does not say what its values are, and nearly all are below 1. "
            "Give values='mx', or qx or deaths."
        )
    first = first.renamed("value", "deaths")

    # Eurostat counts its populations on 1 January.
    usual = names.JANUARY if second.is_from_eurostat else "exposure"
    second = _as_values(second, None, ("value",)).renamed("value", usual)
    if _roles(first) == _roles(second):
        raise DataError(
            f"{both} both hold {_roles(first)[0]}. Give one file of deaths and one of exposures."
        )
    return first, _as_exposure(second, options.exposure)


def _hold_same_numbers(first: Part, second: Part) -> bool:
    numbers = [part.table.select_dtypes("number").to_numpy() for part in (first, second)]
    return np.array_equal(numbers[0], numbers[1], equal_nan=True)


def paired(first: Part, second: Part, options: Options) -> xr.Dataset:
    both = f"{first.source} and {second.source}"
    countries = [part.title.country for part in (first, second)]
    if all(countries) and names.plain(countries[0]) != names.plain(countries[1]):
        raise DataError(
            f"{both} are for {countries[0]} and {countries[1]}. Give two files of one country."
        )
    first, second = with_one_open_age(list(_in_order(first, second)))
    first, second = _named_pair(first, second, options, both)
    if _hold_same_numbers(first, second):
        raise DataError(
            f"{both} hold the same numbers. Give one file of deaths and one of exposures."
        )
    _warn_of_fractions(first, options)
    return as_counts(side_by_side(_grid(first, options), _grid(second, options), both), both)
