"""Home Assistant's history, which has a row for each change of each entity, as a trace's rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from aggregator.inputs.tables.sheets import Row
from aggregator.inputs.tables.table import Table, fold, listing, name_key

HISTORY_HEADER = ["time", "indoor", "outdoor", "cooling", "heating"]
_NEEDED = "entityid", "state", "lastchanged", "currenttemperature", "hvacaction"
_UNKNOWN = "unavailable", "unknown"


def is_history(header: list[str]) -> bool:
    return set(_NEEDED[:3]) <= set(map(name_key, header))


def history_as_trace(
    table: Table, rows: Iterable[Row], named: Mapping[str, str]
) -> tuple[Table, list[Row]]:
    """`named` may give the entities of the indoor and the outdoor temperature."""
    keys = list(map(name_key, table.header))
    if not set(_NEEDED) <= set(keys):
        raise table.error(
            "it has no thermostat's hvac_action. Export the history with its climate entity."
        )
    changes = [(line, [cells[keys.index(key)].strip() for key in _NEEDED]) for line, cells in rows]
    entities = list(dict.fromkeys(cells[0] for _, cells in changes))
    indoor, outdoor = (
        _entity(table, entities, role, named.get(role), usual)
        for role, usual in (
            ("indoor", r"climate\..*"),
            ("outdoor", r"sensor\..*(outdoor|outside).*"),
        )
    )
    by_time: dict[str, Row] = {}
    room = outside = action = ""
    # Its times are all in UTC and of one spelling, so they sort as text.
    for line, (entity, state, time, current, doing) in sorted(changes, key=lambda row: row[1][2]):
        if entity == indoor:
            room, action = current, fold(doing)
        elif entity == outdoor and state not in _UNKNOWN:
            outside = state
        else:
            continue
        running = (str(int(action == each)) for each in ("cooling", "heating"))
        by_time[time] = line, [time, room, outside, *running]
    return replace(table, header=HISTORY_HEADER), list(by_time.values())


def _entity(table: Table, entities: list[str], role: str, named: str | None, usual: str) -> str:
    found = [each for each in entities if re.fullmatch(re.escape(named) if named else usual, each)]
    if len(found) != 1:
        raise table.error(
            f"it is not clear which entity has the {role} temperature. "
            f"Give --{role}-column with one of {listing(entities)}."
        )
    return found[0]
