"""CSV for users: times with their offset, empty cells for NaN, and text that stays text."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, tzinfo
from typing import TextIO

from aggregator.models.series import Floats


def write_series(file: TextIO, time_s: Floats, zone: tzinfo, columns: Mapping[str, Floats]) -> None:
    file.write(",".join(["time", *columns]) + "\n")
    for at_s, *values in zip(time_s.tolist(), *(c.tolist() for c in columns.values()), strict=True):
        cells = (repr(round(value, 9) + 0.0) if value == value else "" for value in values)
        file.write(f"{datetime.fromtimestamp(at_s, zone).isoformat()},{','.join(cells)}\n")


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
