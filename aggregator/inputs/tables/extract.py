"""Matches a file to a layout, and takes from it the cells of one node."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from itertools import takewhile
from math import gcd
from pathlib import Path

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.headings import is_time, says_end, time_columns, utc_and_local
from aggregator.inputs.tables.layouts import ANY_TIMES, HEADER_TAGS, SIGNALS, Kind, Layout
from aggregator.inputs.tables.list_picker import ListPicker
from aggregator.inputs.tables.nodes import TIME_ROLES, NodeFilter, find_node_column
from aggregator.inputs.tables.periods import MOST_STEPS, SECOND, parse_period, starts_within
from aggregator.inputs.tables.sheets import Decoding, Row, Sheet
from aggregator.inputs.tables.stamps import HOUR_S, parse_stamp
from aggregator.inputs.tables.table import (
    MAX_KEPT_ROWS,
    Columns,
    Table,
    column_key,
    fold,
    left_out_footer,
    listing,
    name_key,
    quote,
    read_tables,
)
from aggregator.inputs.tables.titled_date import with_titles_date
from aggregator.inputs.tables.trees import tree_rows
from aggregator.inputs.tables.wall_times import parse_column, settle_dates
from aggregator.inputs.tables.wide import lengthened
from aggregator.inputs.tables.zones import wall_clock

_WIDEST_UNNAMED_ROW = 64
_NAMELESS = ", or if its columns have no names, add a row of them"
_COMPONENT = re.compile(r"congestion|loss|energy component")
_ONE_NODES = re.compile(r"(?!da|rt|net|avg|lmp|spp|eur|usd|gbp)[a-z]{2,3}\d?price|reg[ad].*")
"""The key of a column of values that is named for its node, as `SE3 Price` and `RegA` are."""


@dataclass(frozen=True)
class Extract:
    path: Path
    layout: Layout
    columns: Columns
    node: str
    """Empty if the file names none."""
    rivals_remedy: str = ""
    """What to try first if two rows have one time."""


def extract(path: Path, kind: Kind, choices: Choices) -> Extract:
    columns, nodes = Columns(), None
    published, kind = kind, _as_named(kind, choices)
    rank, naming = partial(_rank, kind), choices.naming
    picker = ListPicker(choices, lambda *top: rank(*top) is not None, kind.value)
    names = [choices.node, naming.value_column, *(naming.time_column or "").split("+")]
    how = Decoding(partial(tree_rows, pick=picker), [*filter(None, names)], choices.note)

    def reshape(sheet: Sheet) -> Sheet:
        if "seconds" in published.layouts[0].columns:  # Such a kind needs no dates.
            return sheet
        return with_titles_date(choices.note, lengthened(kind.noun, sheet))

    for table in read_tables(path, rank, kind.expected, choices.note, reshape=reshape, how=how):
        if picker.node:  # The node is spent, so a column can be chosen only by its name.
            choices = replace(choices, node=None, node_flag=choices.flag("value_column"))
        _, layout, positions = min(_matches(kind, table.header, table.first_row))
        if choices.naming.time_column:
            layout, positions = _as_published(published, table, layout, positions)
        if positions.get("stamp") == 0 and is_time(table.header[0]):
            table = _without_header(table, choices)
        table = _up_to_the_next(_without_tags(table), layout)
        column_name, node = _settle_columns(table, kind, layout, positions, choices)
        nodes = nodes or NodeFilter(node)
        rows = _rows(table, layout, positions, nodes, choices)
        if layout.marker:
            table = replace(table, titles=[*table.titles, table.header], header=[])
        columns.extend(table, positions, rows)
        _drop_footer(columns, choices)
    assert nodes
    node = nodes.settle(path, replace(choices, node=node)) or picker.node or column_name
    columns.require_rows()
    columns = _spread(columns)
    remedy = f"If a column tells them apart, give {choices.flag('only')} COLUMN=VALUE"
    remedy += ", with a comma between several. " if choices.naming.only else ". "
    return Extract(path, layout, columns, node, remedy)


def _spread(columns: Columns) -> Columns:
    """ISO 8601 intervals become rows of one length, which is an hour at most."""
    stamps = columns.cells.get("stamp", [""])
    if not parse_period(stamps[0]):
        return columns
    periods = parse_column(columns, "stamp", parse_period, "an interval like the first")
    step = timedelta(seconds=gcd(HOUR_S, *{length // SECOND for _, length in periods}))
    counts = [max(length // step, 1) for _, length in periods]
    if max(counts) > MOST_STEPS or sum(counts) > MAX_KEPT_ROWS:
        raise columns.error(counts.index(max(counts)), "the interval is too long. Split it.")
    columns = columns.repeated(counts)
    starts = (start for period in periods for start in starts_within(*period, step))
    columns.cells["stamp"] = [start.isoformat() for start in starts]
    columns.headings["stamp"] += " start"
    return columns


def _as_named(kind: Kind, choices: Choices) -> Kind:
    """With a time column that is named, that is the only layout."""
    if not (named := choices.naming.time_column):
        options = f"{choices.flag('time_column')} NAME"
        return replace(
            kind, expected=f"{kind.expected}. For any other table give {options}{_NAMELESS}"
        )
    roles = "stamp", "clock" if says_end(named.partition("+")[2]) is not True else "hour_ending"
    parts = [named] if "+" not in named or re.search(r"\+\d", named) else named.split("+", 1)
    columns = {role: "=" + name_key(part) for role, part in zip(roles, parts, strict=False)}
    layouts = [Layout("", columns, kind.layouts[-1].optional)]
    if kind is SIGNALS and len(parts) == 1:
        layouts.insert(0, Layout("", {"seconds": columns["stamp"]}))
    return replace(kind, layouts=tuple(layouts), expected=f"a column {quote(named)}")


def _as_published(
    kind: Kind, table: Table, named: Layout, positions: dict[str, int]
) -> tuple[Layout, dict[str, int]]:
    """Naming the times that a publisher's layout would take does not undo its conventions."""
    times = {positions[role] for role in named.columns}
    for _, layout, own in _matches(kind, table.header, table.first_row):
        if layout.publisher and times <= {own.get(role) for role in TIME_ROLES}:
            return layout, own
    return named, positions


def _up_to_the_next(table: Table, layout: Layout) -> Table:
    if not layout.next_table:
        return table
    rows = table.sheet.rows

    def is_own(row: Row) -> bool:
        line, cells = row
        is_header = line > table.header_line and re.fullmatch(layout.next_table, "".join(cells[:1]))
        # One that has values too may be the table that is wanted. `Table.rows` then refuses it.
        return not is_header or any(
            re.fullmatch(str(layout.columns["value"]), column_key(cell)) for cell in cells
        )

    return replace(table, sheet=replace(table.sheet, rows=lambda by: takewhile(is_own, rows(by))))


def _settle_columns(
    table: Table, kind: Kind, layout: Layout, positions: dict[str, int], choices: Choices
) -> tuple[str, str | None]:
    """Complete `positions`. Returns a name for the values, and the node whose rows are wanted."""
    naming, node, column_name = choices.naming, choices.node, ""
    for role, name in ("value", naming.value_column), ("node", naming.node_column):
        if name:
            positions[role] = _column_named(table, name, choices.flag(f"{role}_column"))
    if (
        "stamp" in positions
        and not naming.time_column
        and not {"clock", "hour_ending"} & {*positions}
        and (both := utc_and_local(table, positions["stamp"]))
    ):
        positions["stamp"], positions["local"] = both
    if "value" not in positions:
        positions["value"], column_name = _value_column(table, kind, positions, choices)
        keys, wanted = (name_key(column_name), column_key(column_name)), name_key(node or "")
        if wanted and (wanted in keys or ("node" not in positions and keys[0].startswith(wanted))):
            node = None
    if not layout.publisher:
        found = find_node_column(table, positions, replace(choices, node=node))
        positions |= {} if found is None else {"node": found}
    return column_name, node


def _column_named(table: Table, name: str, flag: str) -> int:
    for key in name_key, column_key:
        found = [at for at, heading in enumerate(table.header) if key(heading) == name_key(name)]
        if len(found) == 1:
            return found[0]
    raise table.error(
        f"no one column is named {quote(name)}. "
        f"Give {flag} with one of {listing(filter(None, table.header), 30)}."
    )


def _rows(
    table: Table, layout: Layout, positions: dict[str, int], nodes: NodeFilter, choices: Choices
) -> Iterator[Row]:
    """Those that count. It takes the roles that choose them out of `positions`."""
    time_at = next(positions[role] for role in ("stamp", "year", "seconds") if role in positions)

    def is_text(cells: list[str]) -> bool:
        return (
            not layout.fields
            and _is_words(cells[time_at] if time_at < len(cells) else "*")
            and not any(map(_is_number, cells))
        )

    rows = table.rows(choices.note, _WIDEST_UNNAMED_ROW if layout.marker else None, is_text=is_text)
    if layout.fields:
        rows = _cut_fields(rows, layout, table.separator)
    only = {}
    for condition in filter(None, re.split(r",(?=[^,=]+=)", choices.naming.only or "")):
        name, _, value = condition.partition("=")
        only[_column_named(table, name, f"{choices.flag('only')} COLUMN=VALUE")] = value
    if only:
        rows = (row for row in rows if all(_is_same(row[1][at], only[at]) for at in only))
    if "filter" in positions and positions["filter"] == positions.get("node"):
        rows = _kept(rows, positions.pop("filter"), layout.keep)
    if "node" in positions:
        rows = nodes.select(rows, positions.pop("node"))
    if "filter" in positions and positions["filter"] not in only:
        rows = _kept(rows, positions["filter"], layout.keep)
    positions.pop("filter", None)
    return rows


def _is_same(cell: str, wanted: str) -> bool:
    """Without its punctuation, -8.25 would pass for 82.5."""
    try:
        return float(cell.replace(",", ".")) == float(wanted.replace(",", "."))
    except ValueError:
        return name_key(cell) == name_key(wanted)


def _is_words(cell: str) -> bool:
    return bool(re.match(r"\s*[^\s\d]", cell)) and not is_time(cell)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+$€£]?[\d.,]*\d\s*", cell))


def _drop_footer(columns: Columns, choices: Choices) -> None:
    """Text under the table that happens to have as many cells as a row."""
    stamps, values, line = columns.cells.get("stamp"), columns.cells["value"], ""
    text = ""
    while stamps and stamps[1:] and _is_words(stamps[-1]) and not _is_number(values[-1]):
        line, text = columns.place(len(columns) - 1), f"{stamps[-1]} {values[-1]} {text}"
        columns.drop_last()
    if line:
        choices.note(f"{line}: {left_out_footer(text)}")


def _without_tags(table: Table) -> Table:
    if table.header[0] not in HEADER_TAGS or table.first_row[:1] not in (["D"], ["H"]):
        return table
    tags, rows = ["D", *table.header[1 : 1 + HEADER_TAGS[table.header[0]]]], table.sheet.rows

    def data(separator: str) -> Iterator[Row]:
        return (row for row in rows(separator) if row[1][: len(tags)] == tags)

    return replace(table, sheet=replace(table.sheet, rows=data))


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
    if re.fullmatch("time(m?s|sec|(milli)?seconds|min|minutes)", name_key(header[0])):
        keys[0] = "seconds"  # In `Time (s)` the unit is what tells it from a date.
    for rank, layout in enumerate(kind.layouts):
        positions = _positions(layout, keys, header, first_row)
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
        if layout.columns.get("stamp") in (0, "", ANY_TIMES):
            # Any name will do over a column of times.
            if is_time(below):
                yield rank, layout, positions
        elif layout.publisher or re.search(r"\d.*\d.*\d" if "stamp" in positions else r"\d", below):
            yield rank, layout, positions
        else:
            # This row may be only a title such as `Date, 3 May`, so it ranks below any other match.
            yield rank + len(kind.layouts), layout, positions


def _positions(
    layout: Layout, keys: list[str], header: list[str], first_row: list[str]
) -> dict[str, int] | None:
    positions: dict[str, int] = {}
    for role, pattern in {**layout.columns, **layout.optional}.items():
        if isinstance(pattern, int):
            positions[role] = pattern
            continue
        fits = [at for at, key in enumerate(keys) if re.fullmatch(pattern, key)]
        if pattern.startswith("="):
            fits = [at for at, key in enumerate(keys) if pattern[1:] in (key, name_key(header[at]))]
        if pattern == ANY_TIMES:
            fits = [at for at in fits if first_row[at:] and parse_stamp(first_row[at])]
            fits = [at for at in fits if not says_end(header[at])] or fits
        if role == "seconds" and pattern.startswith("="):
            fits = [
                at for at in fits if first_row[at:] and re.fullmatch(r"[\d.,]{1,7}", first_row[at])
            ]
        if fits:
            positions[role] = max(fits, key=lambda at: bool(keys[at]))
        elif role in layout.columns:
            return None
    positions.pop("mark", None)
    return positions


def _without_header(table: Table, choices: Choices) -> Table:
    # Names that were not understood, such as `interval end`, must not pass for a title.
    if any(table.header[2:]) or (table.titles and any(table.titles[-1][1:])):
        named = table.titles and any(table.titles[-1][1:])
        remedy = f"Give {choices.flag('time_column')} with the name of the times' column."
        raise table.error(
            "no known header above this row. "
            + (remedy if named else "Give it one such as time,value.")
        )
    header = ["time", "value", *table.header[2:]]
    return replace(table, header=header, first_line=table.header_line)


def _value_column(
    table: Table, kind: Kind, positions: dict[str, int], choices: Choices
) -> tuple[int, str]:
    """Where the values are and, if the column is named for a node or a day, that name."""
    others = {at: name for at, name in enumerate(table.header) if name}
    # A load of 45,000.5 MW would pass for a spreadsheet's date.
    times = [
        at for at in time_columns(table) if not (kind.large and _is_number(table.first_row[at]))
    ]
    for at in *positions.values(), *times:
        others.pop(at, None)
    wanted = name_key(choices.node or "")
    named = [at for at, name in others.items() if name_key(name) == wanted] or [
        at
        for at, name in others.items()
        if re.fullmatch(wanted + "(lb?mp|price)?" * ("node" not in positions), column_key(name))
        and not _COMPONENT.search(fold(name))
    ]
    if wanted and len(named) == 1:
        return named[0], others[named[0]]
    wanted = "" if "node" in positions else wanted
    for name, day in day_columns(table, choices).items():
        if day == _wanted_day(choices):
            return table.header.index(name), name
    keys = {at: column_key(name) for at, name in others.items()}
    flags = [at for at, cell in enumerate(table.first_row) if fold(cell) in ("true", "false")]
    usual = [at for at, key in keys.items() if re.fullmatch(kind.value, key) and at not in flags]
    if len(usual) > 1:
        usual = [at for at in usual if keys[at] != "value"]
    if len(usual) == 1 and not (wanted and _ONE_NODES.fullmatch(keys[usual[0]])):
        return usual[0], ""
    if len(usual) == 1 and keys[usual[0]].startswith(wanted):
        return usual[0], others[usual[0]]
    candidates = usual or [at for at, key in keys.items() if not re.fullmatch(kind.foreign, key)]
    if not candidates:
        raise table.error(
            f"no {kind.noun} column among {listing(filter(None, table.header))}. "
            f"If one of them has it, give {choices.flag('value_column')} with that name."
        )
    if len(keys) == 1 and not wanted:
        return candidates[0], others[candidates[0]]
    names = [others[at] for at in candidates]
    problem = f"no one column is named {quote(choices.node or '')}" if wanted else ""
    by_day = " or --day" * (all(map(parse_stamp, names)) and choices.node_flag.startswith("--"))
    # Where the rows name nodes, a column is no node.
    by_row = "node" in positions or any(re.match("[^\\W\\d]", cell) for cell in table.first_row)
    flag = choices.flag("value_column") if by_row and choices.naming_flag else choices.node_flag
    raise table.error(
        f"{problem or f'it is not clear which column has the {kind.noun}'}. "
        f"Give {flag}{by_day} with one of {listing(names, 30)}."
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
