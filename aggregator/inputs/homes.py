"""A homes file: a row for each home."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggregator.inputs.feeder_names import FEEDER_HEADING, feeder_name, one_spelling
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.numbers import read_filled
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.table import Note, name_key
from aggregator.models.homes import MAX_HOMES, Homes
from aggregator.models.series import Floats


class Quantity(NamedTuple):
    low: float
    high: float
    unit: str
    """A pattern for the unit that may be typed beside a number."""
    blank: float | None = None
    """What an empty cell stands for, if it may be empty."""


# Wide enough for any building, and narrow enough to catch °F, watts and BTU.
_REQUIRED = {
    "setpoint_c": Quantity(0, 40, "°? ?c"),
    "tolerance_c": Quantity(0.01, 15, "°? ?c|k"),
    "start_c": Quantity(-20, 55, "°? ?c"),
    "resistance_c_per_kw": Quantity(0.01, 1000, "(°? ?c|k)/kw"),
    "capacitance_kwh_per_c": Quantity(0.01, 1000, "kwh/(°?c|k)"),
    "thermal_kw": Quantity(0.01, 1000, "kw"),
    "cop": Quantity(0.5, 10, ""),
}
_OPTIONAL = {
    "mass_kwh_per_c": Quantity(0, 1000, "kwh/(°?c|k)", 0),
    "mass_kw_per_c": Quantity(0, 1000, "kw/(°?c|k)", 0),
    "internal_kw": Quantity(0, 100, "kw", 0),
    "solar_m2": Quantity(0, 1000, r"m\^?2", 0),
}
_FEEDER = {"feeder": FEEDER_HEADING}


def read_homes(path: Path, note: Note | None = None) -> Homes:
    return Homes(**read_columns(path, note, {}))


@isolated
def read_columns(path: Path, note: Note | None, more: dict[str, Quantity]) -> dict[str, Floats]:
    """The fields of `Homes`, and those of `more` that the file has."""
    columns = read_records(path, _patterns(_REQUIRED), _patterns(_OPTIONAL | more) | _FEEDER, note)
    if len(columns) > MAX_HOMES:
        raise columns.error(MAX_HOMES, f"over {MAX_HOMES:,} homes. Plan the fleet in parts.")
    values = {name: np.zeros(len(columns)) for name in _OPTIONAL}
    for name, (low, high, unit, blank) in (_REQUIRED | _OPTIONAL | more).items():
        if name in columns.cells:
            values[name] = read_filled(columns, name, low, high, unit, blank).values
    half_given = (values["mass_kwh_per_c"] > 0) != (values["mass_kw_per_c"] > 0)
    if half_given.any():
        raise columns.error(
            int(half_given.argmax()),
            "a mass needs both mass_kwh_per_c and mass_kw_per_c. Give both or neither.",
        )
    return values


@isolated
def read_feeders(path: Path) -> list[str]:
    """Each home's feeder. Empty if the file has no such column."""
    columns = read_records(path, _patterns(_REQUIRED), _FEEDER, None)
    names = [feeder_name(columns, row) for row in range(len(columns.cells.get("feeder", ())))]
    if any(names) and "" in names:
        raise columns.error(names.index(""), "there is no feeder. Fill it in.")
    return one_spelling(names) if any(names) else []


def _patterns(quantities: dict[str, Quantity]) -> dict[str, str]:
    """`Resistance (°C/kW)` names the same column as `resistance_c_per_kw`."""
    return {name: name_key(name).replace("per", "(per)?") for name in quantities}
