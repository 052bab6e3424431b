"""A table whose columns are known by name, and whose rows are things and not times."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from aggregator.inputs.tables.sheets import Row
from aggregator.inputs.tables.table import Columns, Note, column_key, listing, name_key, read_tables


def read_records(
    path: Path,
    required: Mapping[str, str],
    optional: Mapping[str, str],
    note: Note | None,
    wordy: bool = False,
    others: list[dict[str, str]] | None = None,
) -> Columns:
    """The columns by name. Each is found by a pattern for its key, with or without its unit.

    If `others` is given, each row's other cells are added to it, by their headings.
    """
    note = note or (lambda text: None)
    expected = "the columns " + ",".join(required)

    def find(header: list[str]) -> dict[str, list[int]]:
        keys = [(name_key(heading), column_key(heading)) for heading in header]
        found = {
            name: [at for at, both in enumerate(keys) if any(re.fullmatch(wanted, k) for k in both)]
            for name, wanted in {**required, **optional}.items()
        }
        return {name: places for name, places in found.items() if places}

    def rank(header: list[str], first_row: list[str]) -> int | None:
        return -len(find(header)) or None

    columns = Columns()
    for table in read_tables(path, rank, expected, note, wordy):
        found = find(table.header)
        if absent := [name for name in required if name not in found]:
            raise table.error(f"there is no column {', '.join(absent)}. Expected {expected}.")
        if twice := [name for name, places in found.items() if len(places) > 1]:
            raise table.error(f"two columns give {twice[0]}. Delete or rename one.")
        positions = {name: places[0] for name, places in found.items()}
        unused = {at: h for at, h in enumerate(table.header) if h and at not in positions.values()}
        rows = table.rows(note, wordy=wordy)
        if others is not None:
            rows = _keeping(rows, unused, others)
        elif unused:
            note(f"{table.sheet.place}: did not use the columns {listing(unused.values())}.")
        columns.extend(table, positions, rows)
    columns.require_rows()
    return columns


def _keeping(
    rows: Iterable[Row], headings: Mapping[int, str], into: list[dict[str, str]]
) -> Iterator[Row]:
    places: dict[str, int] = {}
    for at, heading in headings.items():
        heading = " ".join(heading.split())
        places[f"{heading} (column {at + 1})" if heading in places else heading] = at
    for line, cells in rows:
        into.append({heading: cells[at] for heading, at in places.items()})
        yield line, cells
