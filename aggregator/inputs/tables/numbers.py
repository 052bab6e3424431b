"""Numbers as people and spreadsheets write them: decimal commas, thousands, units in cells."""

import re
from dataclasses import dataclass

import numpy as np

from aggregator.inputs.tables.table import Columns, Note, fold, quote
from aggregator.models.series import Floats

_CURRENCY = r"[$€£¥]|usd|eur|gbp|cad|aud|chf|[dsn][keo]k|pln"
PRICE_UNIT = rf"(?:{_CURRENCY}|¢|ct?|cents?|p)? ?(?:(?:/|per ) ?[mk]whr?)?"

_BLANK = {"", "-", "--", "–", "—", "n/a", "na", "n/e", "null", "none", "missing"}
_PLAIN = re.compile(r"-?[0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?")
_CELL = re.compile(
    rf"(?P<sign>[-+–]?) ?(?P<currency>{_CURRENCY})? ?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,'’ ]*[0-9])?\.?)(?P<exponent>e[-+]?[0-9]+)? ?(?P<unit>.*)"
)
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_POINTED = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_GROUPED = re.compile(
    r"(?P<whole>[1-9][0-9]{0,2}(?P<mark>[.,'’ ])[0-9]{3}(?:(?P=mark)[0-9]{3})*)"
    r"(?:(?!(?P=mark))(?P<point>[.,])(?P<fraction>[0-9]+))?"
)


@dataclass(frozen=True)
class Numbers:
    values: Floats
    """NaN where a cell is blank."""
    unit: str
    """As typed in the cells, if it is."""


def read_numbers(columns: Columns, role: str, *, units: str = "", missing: str = "") -> Numbers:
    """A column's numbers. The patterns say which units a cell may carry and what marks no value."""
    cells = columns.cells[role]
    values = np.full(len(cells), np.nan)
    marks: set[str] = set()
    thousands: set[str] = set()
    doubtful: list[tuple[int, str]] = []
    typed_unit = ""
    is_missing = re.compile(missing).fullmatch
    for row, cell in enumerate(cells):
        text = fold(cell)
        if text in _BLANK or is_missing(text):
            continue
        if _PLAIN.fullmatch(text):
            number, unit, digits = text, "", text
        elif (parts := _parse(text)) and re.fullmatch(f"(?:{units})?", parts[1]):
            number, unit, digits = parts
        else:
            raise columns.error(
                row, f"{describe(columns, role, row)} is not a number. Correct the cell."
            )
        values[row] = float(number)
        if unit and unit != (typed_unit := typed_unit or unit):
            raise columns.error(
                row, f"{quote(cell)} is not in {typed_unit} like the cells above. Use one unit."
            )
        if _THOUSANDS_OR_DECIMALS.fullmatch(digits):
            doubtful.append((row, digits[-4]))
        elif "." in number:
            marks.add("," if digits.rfind(",") > digits.rfind(".") else ".")
            if "," in digits and "." in digits:
                thousands.add(min(".,", key=digits.find))
    # A cell such as 1,250.75 shows what the comma does in 9,000.
    thousands -= marks
    grouped = [row for row, mark in doubtful if mark in thousands]
    values[grouped] = np.round(values[grouped] * 1000)
    _check_decimal_marks(columns, role, [d for d in doubtful if d[1] not in thousands], marks)
    return Numbers(values, typed_unit)


def check_range(
    columns: Columns, role: str, values: Floats, low: float, high: float, remedy: str
) -> None:
    """Refuse the first value outside `low` to `high`. Blanks pass."""
    for row in np.flatnonzero((values < low) | (values > high))[:1]:
        raise columns.error(
            int(row),
            f"{describe(columns, role, int(row))} is outside {low:,.10g} to {high:,.10g}{remedy}",
        )


def read_filled(
    columns: Columns, role: str, low: float, high: float, units: str, blank: float | None = None
) -> Numbers:
    """A column with a number in range in every row. `blank`, if given, stands in for none."""
    numbers = read_numbers(columns, role, units=units)
    check_range(columns, role, numbers.values, low, high, ". Check the value and its unit.")
    blanks = np.flatnonzero(np.isnan(numbers.values))
    if len(blanks) and blank is None:
        raise columns.error(int(blanks[0]), f"{role} has no value. Fill it in or delete the row.")
    numbers.values[blanks] = blank
    return numbers


def doubt_points(columns: Columns, role: str, note: Note) -> None:
    """Note 47.316 between semicolons: where those are the custom, a point marks thousands."""
    cells = columns.cells[role]
    if columns.tables[0].separator == ";":
        marked = [row for row, cell in enumerate(cells) if "." in cell or "," in cell]
        if marked and all(_POINTED.fullmatch(cells[row]) for row in marked):
            note(
                f"{columns.place(marked[0])}: the point in {describe(columns, role, marked[0])} is "
                "read as a decimal mark. If it marks thousands, save the file without it."
            )


def _parse(text: str) -> tuple[str, str, str] | None:
    """The number as Python spells it, its unit, and its digits as they were written."""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    cell = _CELL.fullmatch(text) if len(text) < 100 else None
    if not cell or (cell["sign"] and cell["late_sign"]):
        return None
    digits = cell["digits"]
    if re.fullmatch(r"[0-9]*[.,]?[0-9]*", digits):
        number = digits.replace(",", ".")
    elif grouped := _GROUPED.fullmatch(digits):
        number = grouped["whole"].replace(grouped["mark"], "")
        number += "." + grouped["fraction"] if grouped["point"] else ""
    else:
        return None
    sign = "-" if cell["sign"] in ("-", "–") or cell["late_sign"] else ""
    exponent = cell["exponent"] or ""
    return sign + number + exponent, (cell["currency"] or "") + cell["unit"], digits + exponent


def _check_decimal_marks(
    columns: Columns, role: str, doubtful: list[tuple[int, str]], marks: set[str]
) -> None:
    """1,234 and 1.234 were read as decimals. Refuse them unless the table bears that out."""
    if doubtful and not marks:
        others = (cell for column in columns.cells.values() for cell in column)
        commas = any(re.fullmatch(r"-?\d+,(\d\d?|\d{4,})|-?0,\d+", cell) for cell in others)
        semicolons = columns.tables[0].separator == ";"
        only_commas = all(mark == "," for _, mark in doubtful)
        marks = {","} if commas or (semicolons and only_commas) else {"."}
    for row, mark in doubtful:
        if mark not in marks:
            raise columns.error(
                row,
                f"in {describe(columns, role, row)} the {quote(mark)} may mark thousands or "
                "decimals. Save the file without thousands separators and with one decimal mark.",
            )


def describe(columns: Columns, role: str, row: int) -> str:
    heading = columns.headings[role]
    return quote(columns.cells[role][row]) + (f" under {quote(heading)}" if heading else "")
