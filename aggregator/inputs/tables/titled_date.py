"""A table of one day whose rows have only their hours, since its date is in the title."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from aggregator.errors import InputError
from aggregator.inputs.tables.sheets import Row, Sheet
from aggregator.inputs.tables.stamps import parse_clock, parse_stamp
from aggregator.inputs.tables.table import Note, column_key, fold, is_units, quote, top_rows

_DAY = r"\d\d?(st|nd|rd|th|\.)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(\d{4}|\d\d)(?![\d:])|(?<!\d)20\d{6}(?!\d)"
    rf"|{_DAY}[- ]{_MONTH}[-, ]+\d{{4}}|{_MONTH} {_DAY},? \d{{4}}"
)
_OF_THE_FILE = re.compile(
    r"(creat|generat|publi|print|issu|updat|export|download|retriev|emisi|erstellt|as of|\brun\b)"
    r"(?!.*\b(for|delivery|trading|operating|market)\b)"
)
_HOURS = re.compile(
    r"(delivery|trading|local|start|end)?(hours?|hr|time|period|interval)(end(ing)?|beginning|start)?"
    r"|he|hora|ora|heure|stunde|uhrzeit|zeit"
)
_DATED = re.compile(r".*(date|datum|day|year).*|dy|yr|doy")


def date_in(titles: list[Row]) -> str:
    """The one date that they give, other than that on which the file was made."""
    found = {}
    for _, cells in titles:
        line, end = fold(" ".join(cells)[:500]), 0
        for date in _DATE.finditer(line):
            if (stamp := parse_stamp(date[0])) and not _OF_THE_FILE.search(
                line[end : date.start()]
            ):
                found[stamp[0][:3]] = date[0]
            end = date.end()
    return found.popitem()[1] if len(found) == 1 else ""


def with_titles_date(note: Note, sheet: Sheet) -> Sheet:
    """With a first column `date`. Any other sheet comes back as it is."""
    for separator in sheet.separators:
        rows = top_rows(sheet, separator)
        for at, header in enumerate(rows):
            if not _has_hours_alone(header[1], [cells for _, cells in rows[at + 1 : at + 4]]):
                continue
            if not (date := date_in(rows[:at])):
                raise InputError(
                    f"{sheet.place}, line {header[0]}: its rows have no date, and no title gives "
                    "just one that they are for. Add a column of dates, or a first line such as "
                    "`For 2024-07-15`."
                )
            note(f"{sheet.place}: its date, {quote(date)}, is from the title.")
            preview, whole = (partial(_dated, header, date, r) for r in (sheet.preview, sheet.rows))
            return replace(sheet, separators=separator, preview=preview, rows=whole)
    return sheet


def _has_hours_alone(header: list[str], below: list[list[str]]) -> bool:
    keys = [column_key(heading) for heading in header]
    hours = [at for at, key in enumerate(keys) if _HOURS.fullmatch(key)]
    if not hours or len(keys) < 2 or any(map(_DATED.fullmatch, keys)):
        return False
    below = below[1:] if below and is_units(below[0]) else below
    return len(below) > 1 and all(
        len(cells) >= len(header)
        and parse_clock(fold(cells[hours[0]]).removeprefix("he").removesuffix(".0").strip())
        and not any(parse_stamp(c) and not re.fullmatch(r"[\d.,]{1,7}", c) for c in cells)
        for cells in below
    )


def _dated(
    header: Row, date: str, rows: Callable[[str], Iterator[Row]], separator: str
) -> Iterator[Row]:
    for line, cells in rows(separator):
        if line == header[0]:
            yield line, ["date", *cells]
        elif line < header[0] or (sum(map(bool, cells)) < 2 and not "".join(cells)[:1].isdigit()):
            yield line, cells
        else:
            yield line, [date if re.search(r"\d", cells[0] + cells[1 % len(cells)]) else "", *cells]
