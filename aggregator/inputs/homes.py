"""A homes file: a row for each home."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggregator.inputs.tables.numbers import read_filled
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.table import Note, name_key
from aggregator.models.homes import MAX_HOMES, Homes


class _Quantity(NamedTuple):
    low: float
    high: float
    unit: str
    """A pattern for the unit that may be typed beside a number."""


# Wide enough for any building, and narrow enough to catch °F, watts and BTU.
_REQUIRED = {
    "setpoint_c": _Quantity(0, 40, "°? ?c"),
    "tolerance_c": _Quantity(0.01, 15, "°? ?c|k"),
    "start_c": _Quantity(-20, 55, "°? ?c"),
    "resistance_c_per_kw": _Quantity(0.01, 1000, "(°? ?c|k)/kw"),
    "capacitance_kwh_per_c": _Quantity(0.01, 1000, "kwh/(°?c|k)"),
    "thermal_kw": _Quantity(0.01, 1000, "kw"),
    "cop": _Quantity(0.5, 10, ""),
}
_OPTIONAL = {
    "mass_kwh_per_c": _Quantity(0, 1000, "kwh/(°?c|k)"),
    "mass_kw_per_c": _Quantity(0, 1000, "kw/(°?c|k)"),
    "internal_kw": _Quantity(0, 100, "kw"),
    "solar_m2": _Quantity(0, 1000, r"m\^?2"),
}


def read_homes(path: Path, note: Note | None = None) -> Homes:
    columns = read_records(path, _patterns(_REQUIRED), _patterns(_OPTIONAL), note)
    if len(columns) > MAX_HOMES:
        raise columns.error(MAX_HOMES, f"over {MAX_HOMES:,} homes. Plan the fleet in parts.")
    values = {name: np.zeros(len(columns)) for name in _OPTIONAL}
    for name, (low, high, unit) in (_REQUIRED | _OPTIONAL).items():
        if name in columns.cells:
            blank = 0 if name in _OPTIONAL else None
            values[name] = read_filled(columns, name, low, high, unit, blank).values
    half_given = (values["mass_kwh_per_c"] > 0) != (values["mass_kw_per_c"] > 0)
    if half_given.any():
        raise columns.error(
            int(half_given.argmax()),
            "a mass needs both mass_kwh_per_c and mass_kw_per_c. Give both or neither.",
        )
    return Homes(**values)


def _patterns(quantities: dict[str, _Quantity]) -> dict[str, str]:
    """`Resistance (°C/kW)` names the same column as `resistance_c_per_kw`."""
    return {name: name_key(name).replace("per", "(per)?") for name in quantities}
