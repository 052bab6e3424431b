"""The JSON replies of the services that feeds fetch from. A saved reply is read by the same code.

Numbers may come as text. What is not as expected raises ValueError, TypeError or LookupError.
"""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from math import isnan, nan
from typing import Any

from aggregator.inputs.tables.periods import parse_period, starts_within

Record = dict[str, Any]

_MOST_HOURS = 400
_FAILED_CHECKS = ("X", "Q", "B")
"""An observation's quality control: rejected, questioned, or subjectively bad."""
EIA_COLUMNS = {"D": "load_mw", "DF": "forecast_mw"}


def saved_reply(tree: Any) -> list[Record] | None:
    """Its rows, if it is a reply that the search for lists would not read rightly."""
    match tree:
        case {"properties": {"temperature": {"uom": _, "values": _}} as grid}:
            return _temperatures(nws_forecast_c(grid))
        case {"features": [{"properties": {"timestamp": _, "temperature": dict()}}, *_] as found}:
            return _temperatures(nws_observed_c(found))
        case {"properties": {"timestamp": _, "temperature": {"unitCode": _}}}:
            return _temperatures(nws_observed_c([tree]))
        case {"response": {"data": [{"respondent": _, "type": _, "period": _}, *_] as rows}}:
            return [
                {"time": _utc(at_s), "respondent": respondent, **values}
                for (respondent, at_s), values in eia_loads_mw(rows).items()
            ]
        case {"hourly": _} | {"minutely_15": _}:
            return None
        case {"current": {"temperature_2m": _, "time": _}, "current_units": _}:
            times, columns = open_meteo_columns(tree, "current")
            return [{"time": times[0], **{name: each[0] for name, each in columns.items()}}]
    return None


def nws_forecast_c(grid: Mapping[str, Any]) -> dict[float, float]:
    """From the `properties` of a grid point, by Unix time."""
    layer = grid["temperature"]
    return {at_s: _celsius(value, layer["uom"]) for at_s, value in nws_by_hour(layer).items()}


def nws_by_hour(layer: Mapping[str, Any]) -> dict[float, Any]:
    """Hours with equal values come merged, as a start and an ISO 8601 duration."""
    found = {}
    for each in layer.get("values", ())[:_MOST_HOURS]:
        if not (period := parse_period(each["validTime"])):
            raise ValueError(f"{each['validTime']} is not an interval")
        for start in starts_within(*period)[:_MOST_HOURS]:
            found[start.timestamp()] = each["value"]
    return found


def nws_observed_c(features: Iterable[Mapping[str, Any]]) -> dict[float, float]:
    observed = {}
    for feature in features:
        moment, reading = (feature["properties"][key] for key in ("timestamp", "temperature"))
        if (reading.get("qualityControl") or "").removeprefix("qc:") not in _FAILED_CHECKS:
            at_s = datetime.fromisoformat(moment).timestamp()
            observed[at_s] = _celsius(reading["value"], reading["unitCode"])
    return {at_s: value_c for at_s, value_c in observed.items() if not isnan(value_c)}


def eia_loads_mw(rows: Iterable[Mapping[str, Any]]) -> dict[tuple[str, float], Record]:
    """The load and its forecast, by balancing authority and by the start of the hour."""
    found: dict[tuple[str, float], Record] = {}
    for row in rows:
        if row["type"] in EIA_COLUMNS:
            # A period is the end of its hour, in UTC unless it has an offset.
            end = datetime.fromisoformat(row["period"])
            at_s = end.replace(tzinfo=end.tzinfo or UTC).timestamp() - 3600
            hour = found.setdefault((row["respondent"], at_s), dict.fromkeys(EIA_COLUMNS.values()))
            hour[EIA_COLUMNS[row["type"]]] = None if row["value"] is None else float(row["value"])
    return found


def ercot_records(report: Mapping[str, Any]) -> list[Record]:
    """A page of a report, whose rows are lists in the order of its `fields`."""
    names = [field["name"].strip() for field in report["fields"]]
    return [dict(zip(names, row, strict=True)) for row in report["data"]]


def open_meteo_columns(reply: Mapping[str, Any], part: str) -> tuple[list[Any], Record]:
    """The times of the part `hourly` or `current`, and its temperature and sun by heading."""
    values, unit = reply[part], reply[f"{part}_units"]["temperature_2m"]
    # By the service's own headings the reader knows that the sun is the past hour's mean.
    name, sun = "temperature_2m", "shortwave_radiation"
    if part == "current":
        values = {key: [value] for key, value in values.items()}
        name, sun = "temperature", "solar_w_m2"
    columns = {f"{name} ({unit})": values["temperature_2m"]}
    if "shortwave_radiation" in values:
        columns[sun] = values["shortwave_radiation"]
    return values["time"], columns


def _temperatures(by_time: Mapping[float, float]) -> list[Record]:
    known = {at_s: value for at_s, value in by_time.items() if not isnan(value)}
    return [{"time": _utc(at_s), "temperature_c": value} for at_s, value in known.items()]


def _utc(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def _celsius(value: Any, unit: str) -> float:
    zero, scale = {"degC": (0, 1), "degF": (32, 1.8), "K": (273.15, 1)}[unit.rpartition(":")[2]]
    return nan if value is None else round((float(value) - zero) / scale, 2)
