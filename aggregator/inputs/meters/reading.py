"""Files of interval meters, as each meter's mean power on one axis of time.

`files` finds the tables and `layouts` their columns. `cells` makes one pass over the rows,
`sources` and `times` parse the few distinct cells, and `grid` puts every reading in its place.
`intervals` then checks each meter, nets it and brings it to the common interval.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import IO

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.meters.cells import code_table
from aggregator.inputs.meters.files import files_in, tables_in
from aggregator.inputs.meters.grid import Grid
from aggregator.inputs.meters.intervals import at_one_interval
from aggregator.inputs.meters.names import as_text
from aggregator.inputs.meters.sources import Source, interpret
from aggregator.inputs.meters.times import offsets_s
from aggregator.inputs.tables.choices import METER_UNITS, Choices
from aggregator.inputs.tables.readings import say_assumed
from aggregator.inputs.tables.table import listing, quote
from aggregator.inputs.tables.zones import zone_of_offsets
from aggregator.models.meters import MeterReadings

_MOST_USUAL_KW = 50
"""A home's mean power is under this, so with no unit given a higher one shows Wh or W."""
_IN_MEMORY_BYTES = 2**24
_COUNTED = {
    "estimated": "estimated readings, taken as missing",
    "marked": "markers such as -9999, taken as missing",
    "unsure": "readings of the repeated hour in no order, taken as missing",
    "lone": "readings of the repeated hour that come only once, taken for its first time",
}


def read_meters(paths: Sequence[Path], choices: Choices) -> MeterReadings:
    """A path is a file, or a folder of them. The meters come in the order of their names."""
    place = ", ".join(map(str, paths[:3])) + " and others" * (len(paths) > 3)
    try:
        with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as spool:
            sources = list(_sources(paths, choices, spool))
            grid = Grid(sources)
    except OSError as error:
        raise InputError(
            f"{place}: its readings cannot be kept in {tempfile.gettempdir()} "
            f"({error.strerror}). Set TMPDIR to a folder with 16 bytes free for each."
        ) from None
    readings = at_one_interval(place, grid, choices.zone or _zone_shown(sources), choices.note)
    units = {channel.unit for source in sources for channel in source.channels if channel}
    if "" in units:
        _check_assumed_unit(place, readings)
    names = {unit.lower(): unit for unit in (*METER_UNITS, "MWh", "MW")}
    names[""] = "kWh (no unit is given, and --meter-unit gives another)"
    stamps = {"end" if source.times.ends else "start" for source in sources}
    unit = " and ".join(names[unit] for unit in sorted(units))
    say_assumed(place, unit, f"in {readings.zone}", " or ".join(sorted(stamps)), choices.note)
    for key, count in (+grid.counts).items():
        choices.note(f"{place}: {_COUNTED[key]}: {count:,}.")
    return readings


def only_meter(readings: MeterReadings, name: str | None, path: Path, flag: str) -> MeterReadings:
    """The one that is named with `flag`, which a file of one meter does not need."""
    names = [*readings.meters, *readings.left_out]
    name = names[0] if name is None and len(names) == 1 else as_text(name or "")
    if name in readings.left_out:
        raise InputError(f"{path}: {quote(name)} cannot be used: {readings.left_out[name]}.")
    if name not in names:
        raise InputError(f"{path}: give {flag} with one of its meters: {listing(names)}.")
    power_kw = readings.power_kw[[readings.meters.index(name)]]
    return replace(readings, meters=[name], power_kw=power_kw, left_out={})


def _sources(paths: Sequence[Path], choices: Choices, spool: IO[bytes]) -> Iterator[Source]:
    unused: dict[str, None] = {}
    for path in files_in(paths, choices.note):
        for table, layout, batches in tables_in(path, choices.note):
            used = {*layout.roles.values(), *layout.values}
            others = [name for at, name in enumerate(table.header) if name and at not in used]
            if others := [name for name in others if name not in unused]:
                choices.note(f"{table.sheet.place}: did not use the columns {listing(others)}.")
                unused |= dict.fromkeys(others)
            yield interpret(path, table, layout, code_table(table, layout, batches, spool), choices)


def _zone_shown(sources: list[Source]) -> tzinfo:
    """Files of different months may each show one of its offsets."""
    zones = {source.times.zone: source.times.early_s for source in sources}
    if len(zones) > 1:
        zones.pop(UTC, None)
    if len(zones) == 1:
        return next(iter(zones))
    known_s = {zone: at_s[np.isfinite(at_s)] for zone, at_s in zones.items()}
    offset_s = np.concatenate([offsets_s(at_s, zone) for zone, at_s in known_s.items()])
    time_s, first = np.unique(np.concatenate(list(known_s.values())), return_index=True)
    return zone_of_offsets(time_s, offset_s[first]) or UTC


def _check_assumed_unit(place: str, readings: MeterReadings) -> None:
    sample_kw = abs(readings.power_kw[:: len(readings.meters) // 100 + 1])
    sample_kw = sample_kw[sample_kw > 0]
    if len(sample_kw) and (usual_kw := np.median(sample_kw)) > _MOST_USUAL_KW:
        raise InputError(
            f"{place}: it gives no unit, and as kWh its homes would draw {usual_kw:,.0f} kW. "
            f"Give --meter-unit with one of {', '.join(METER_UNITS)}."
        )
