"""Matches a file to a layout, and takes from it the cells of one node."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from difflib import get_close_matches
from functools import partial
from pathlib import Path

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.layouts import Kind, Layout
from aggregator.inputs.tables.sheets import Row
from aggregator.inputs.tables.stamps import parse_clock, parse_stamp
from aggregator.inputs.tables.table import (
    Columns,
    Table,
    column_key,
    fold,
    listing,
    name_key,
    quote,
    read_tables,
)
from aggregator.inputs.tables.wall_times import settle_dates
from aggregator.inputs.tables.zones import wall_clock

_MAX_NAMES = 100_000
_WIDEST_UNNAMED_ROW = 64


@dataclass(frozen=True)
class Extract:
    path: Path
    layout: Layout
    columns: Columns
    node: str
    """Empty if the file names none."""


def extract(path: Path, kind: Kind, choices: Choices) -> Extract:
    columns = Columns()
    nodes = _NodeFilter(choices.node)
    for table in read_tables(path, partial(_rank, kind), kind.expected, choices.note):
        _, layout, positions = min(_matches(kind, table.header, table.first_row))
        if positions.get("stamp") == 0 and _is_time(table.header[0]):
            table = _without_header(table)
        column_name = ""
        if "value" not in positions:
            positions["value"], column_name = _value_column(table, kind, positions, choices)
        rows = table.rows(choices.note, _WIDEST_UNNAMED_ROW if layout.marker else None)
        if layout.fields:
            rows = _cut_fields(rows, layout, table.separator)
        if "node" in positions:
            rows = nodes.select(rows, positions.pop("node"))
        if "filter" in positions:
            rows = _kept(rows, positions.pop("filter"), layout.keep)
        if layout.marker:
            table = replace(table, titles=[*table.titles, table.header], header=[])
        columns.extend(table, positions, rows)
    node = nodes.settle(path, choices) or column_name
    columns.require_rows()
    return Extract(path, layout, columns, node)


def day_columns(table: Table, choices: Choices) -> dict[str, date]:
    """The headings that are dates, as in PJM's signals, which have a column for each day."""
    days = {name: stamp[0] for name in table.header if (stamp := parse_stamp(name))}
    midnights_s = settle_dates(list(days.values()), choices, "mdy", lambda _, why: table.error(why))
    return {name: wall_clock(at_s).date() for name, at_s in zip(days, midnights_s, strict=True)}


def _rank(kind: Kind, header: list[str], first_row: list[str]) -> int | None:
    return min((rank for rank, _, _ in _matches(kind, header, first_row)), default=None)


def _matches(
    kind: Kind, header: list[str], first_row: list[str]
) -> Iterator[tuple[int, Layout, dict[str, int]]]:
    """The layouts that a header fits, each with its rank and the position of each role."""
    keys = [column_key(heading) for heading in header]
    if name_key(header[0]) in ("times", "timesec", "timeseconds"):
        keys[0] = "seconds"  # In `Time (s)` the unit is what tells it from a date.
    for rank, layout in enumerate(kind.layouts):
        positions = _positions(layout, keys)
        if positions is None:
            continue
        if layout.marker:
            if re.fullmatch(layout.marker, fold("|".join(header)[:200])):
                yield rank, layout, positions
            continue
        time_at = min(at for role, at in positions.items() if role in ("stamp", "year", "seconds"))
        below = first_row[time_at] if time_at < len(first_row) else ""
        if not any(header[:time_at] + header[time_at + 1 :]):
            continue
        if layout.columns.get("stamp") in (0, ""):
            # Any name will do over a column of times, unless it says that they end intervals.
            if _is_time(below) and "end" not in keys[time_at]:
                yield rank, layout, positions
        elif layout.publisher or re.search(r"\d", below):
            yield rank, layout, positions
        else:
            # This row may be only a title such as `Date, 3 May`, so it ranks below any other match.
            yield rank + len(kind.layouts), layout, positions


def _positions(layout: Layout, keys: list[str]) -> dict[str, int] | None:
    positions: dict[str, int] = {}
    for role, pattern in {**layout.columns, **layout.optional}.items():
        if isinstance(pattern, int):
            positions[role] = pattern
            continue
        fits = [at for at, key in enumerate(keys) if re.fullmatch(pattern, key)]
        if fits:
            positions[role] = max(fits, key=lambda at: bool(keys[at]))
        elif role in layout.columns:
            return None
    positions.pop("mark", None)
    return positions


def _is_time(cell: str) -> bool:
    return bool(parse_stamp(cell) or (":" in cell and parse_clock(cell)))


def _without_header(table: Table) -> Table:
    # Names that were not understood, such as `interval end`, must not pass for a title.
    if any(table.header[2:]) or (table.titles and any(table.titles[-1][1:])):
        raise table.error("no known header above this row. Give it one such as time,value.")
    header = ["time", "value", *table.header[2:]]
    return replace(table, header=header, first_line=table.header_line)


def _value_column(
    table: Table, kind: Kind, positions: dict[str, int], choices: Choices
) -> tuple[int, str]:
    """Where the values are and, if the column is named for a node or a day, that name."""
    others = {at: name for at, name in enumerate(table.header) if name}
    for at in positions.values():
        others.pop(at, None)
    wanted = name_key(choices.node or "") if "node" not in positions else ""
    named = [at for at, name in others.items() if wanted in {name_key(name), column_key(name)}]
    if wanted and len(named) == 1:
        return named[0], others[named[0]]
    for name, day in day_columns(table, choices).items():
        if day == _wanted_day(choices):
            return table.header.index(name), name
    keys = {at: column_key(name) for at, name in others.items()}
    usual = [at for at, key in keys.items() if re.fullmatch(kind.value, key)]
    if len(usual) > 1:
        usual = [at for at in usual if keys[at] != "value"]
    if len(usual) == 1:
        return usual[0], ""
    candidates = usual or [at for at, key in keys.items() if not re.fullmatch(kind.foreign, key)]
    if not candidates:
        raise table.error(
            f"no {kind.noun} column among {listing(filter(None, table.header))}. "
            f"Expected {kind.expected}."
        )
    if len(keys) == 1 and not wanted:
        return candidates[0], others[candidates[0]]
    names = [others[at] for at in candidates]
    problem = f"no one column is named {quote(choices.node or '')}" if wanted else ""
    by_day = " or --day" if all(map(parse_stamp, names)) else ""
    raise table.error(
        f"{problem or f'it is not clear which column has the {kind.noun}'}. "
        f"Give {choices.node_flag}{by_day} with one of {listing(names, 30)}."
    )


def _wanted_day(choices: Choices) -> date | None:
    """The day that the node names, else the day of the run."""
    stamp = parse_stamp(choices.node or "")
    if stamp is None:
        return choices.day
    midnight_s = (stamp[0].swapped() if choices.date_order == "dmy" else stamp[0]).midnight_s()
    return None if midnight_s is None else wall_clock(midnight_s).date()


def _cut_fields(rows: Iterator[Row], layout: Layout, separator: str) -> Iterator[Row]:
    for line, cells in rows:
        text = separator.join(cells).strip()
        yield line, [text[start:end] for start, end in layout.fields]


def _kept(rows: Iterator[Row], at: int, pattern: str) -> Iterator[Row]:
    return (row for row in rows if re.fullmatch(pattern, fold(row[1][at])))


class _NodeFilter:
    """Lets through the rows of one node, the first unless one is wanted, and lists the rest."""

    def __init__(self, wanted: str | None) -> None:
        self._wanted = None if wanted is None else name_key(wanted)
        self._names: dict[str, str] = {}

    def select(self, rows: Iterator[Row], at: int) -> Iterator[Row]:
        verdicts: dict[str, bool] = {}
        for row in rows:
            cell = row[1][at]
            verdict = verdicts.get(cell)
            if verdict is None:
                key = name_key(cell)
                self._wanted = key if self._wanted is None else self._wanted
                verdict = key == self._wanted
                if verdict or len(verdicts) < _MAX_NAMES:
                    verdicts[cell] = verdict
                    self._names.setdefault(key, cell.strip())
            if verdict:
                yield row

    def settle(self, path: Path, choices: Choices) -> str:
        """The name of the node that was read, once all rows are through."""
        if not self._names:
            return ""
        names = sorted(self._names.values())
        if choices.node is None and len(names) > 1:
            raise InputError(
                f"{path}: it has {len(names):,} nodes. "
                f"Give {choices.node_flag} with one of {listing(names)}."
            )
        if self._wanted not in self._names:
            close = get_close_matches(self._wanted or "", self._names, 3)
            ordered = dict.fromkeys([self._names[key] for key in close] + names)
            raise InputError(
                f"{path}: it has no node {quote(choices.node or '')}. "
                f"Give {choices.node_flag} with one of {listing(ordered)}."
            )
        return self._names[self._wanted]
