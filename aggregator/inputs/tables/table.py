"""The one table reader: finds the header and separator, and gives the rows that hold data."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import dropwhile, islice
from pathlib import Path

from aggregator.errors import InputError
from aggregator.inputs.tables.sheets import Decoding, Row, Sheet, read_sheets

MAX_TITLE_ROWS = 100
MAX_KEPT_ROWS = 3_000_000
_MOST_EMPTY_ROWS = 2**20
"""One after another. A spreadsheet may save all the rows that it has, which are this many."""

Note = Callable[[str], None]
Rank = Callable[[list[str], list[str]], int | None]
"""How well a row serves as the header, given the row under it: lower is better, None not at all."""

_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*(/|°|wh\b).*|units?|[$€£%]|(deg ?)?[cf]|kw|s|sec|seconds|m2|usd|eur|utc|-"
)
_TOTALS = {
    word + ending
    for word in ("total", "totals", "grand total", "sum", "average", "mean", "min", "max")
    for ending in ("", ":", " ")
}


class Assumed(str):
    """The note that ends each reading, and says how it was read. Unlike the others, no warning."""


def is_total(cell: str) -> bool:
    return fold(cell) in _TOTALS


def fold(text: str) -> str:
    """Lower case, with full-width forms, superscripts and no-break spaces made plain."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-")
    return text.strip().casefold()


def name_key(text: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, fold(text)))


def column_key(heading: str) -> str:
    """The key of a heading without its unit: `LBMP ($/MWHr)` gives `lbmp`."""
    return name_key(_BRACKETS.sub("", fold(heading[:200])))


def quote(text: str) -> str:
    """A cell as a message shows it: short, and with nothing that a terminal would act on."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(names: Iterable[str], most: int = 20) -> str:
    quoted = [quote(name) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def left_out_footer(text: str) -> str:
    """A footer's unit may be that of a fee or a tax, so it is not obeyed."""
    said = re.search(r"[kmg]wh?\b|cents|°|\b(utc|gmt|[ecmp][sd]t|cet)\b|ending|time", fold(text))
    advice = " If it gives the table's unit or times, move it above the header." * bool(said)
    return f"left out the text under the table, {quote(text.strip())}.{advice}"


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    separator: str
    titles: list[list[str]]
    """The rows above the header."""
    header_line: int
    header: list[str]
    """With the row of units, if there is one, added in brackets."""
    first_row: list[str]
    first_line: int
    """Where the data may begin."""

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.sheet.place}, line {line or self.header_line}: {problem}")

    def rows(
        self,
        note: Note,
        width: int | None = None,
        wordy: bool = False,
        is_text: Callable[[list[str]], bool] = lambda cells: False,
    ) -> Iterator[Row]:
        """The data, each row at least `width` cells long, which by default is the header's.

        In a `wordy` table a row of text alone is data, and never a total or a remark. `is_text`
        knows other remarks than those of one cell.
        """
        width = width or len(self.header)
        keys = [column_key(heading) for heading in self.header]
        unusual = _TOTALS | {"", self.header[0].casefold()}
        remark: Row | None = None
        passed: str | None = None  # The last row's first cell. Many nodes share one time.
        first_empty = last_empty = -1
        rows = self.sheet.rows(self.separator)
        for line, cells in dropwhile(lambda row: row[0] < self.first_line, rows):
            # Nearly every row passes this one test, which matters in a file of ten million.
            if (
                len(cells) != width
                or (cells[0] != passed and (passed := cells[0]).casefold() in unusual)
                or (width > 1 and not cells[1])
                or remark
            ):
                passed = None
                filled = [cell for cell in cells if cell.strip()]
                if not filled or filled[0].startswith(("# ", "```")):
                    first_empty, last_empty = first_empty if line <= last_empty + 1 else line, line
                    if line - first_empty >= _MOST_EMPTY_ROWS:
                        raise self.error(
                            f"over {_MOST_EMPTY_ROWS:,} empty rows begin here. Delete them.",
                            first_empty,
                        )
                    continue
                if line > self.header_line and _repeats(cells, keys):
                    continue
                if not wordy and is_total(filled[0]):
                    note(f"{self.sheet.place}, line {line}: left out the row {quote(filled[0])}.")
                    continue
                lone = len(filled) == 1 and filled[0][0].isalpha() and width > 1
                if not wordy and (lone or is_text(cells)):
                    remark = remark or (line, [])
                    remark[1].extend(filled[: 20 - len(remark[1])])
                    continue
                cells = self._fit(line, cells, width)
            if remark:
                raise self.error(
                    f"{quote(remark[1][0])} is not a row of the table. Complete or delete it.",
                    remark[0],
                )
            yield line, cells
        if remark:
            note(f"{self.sheet.place}, line {remark[0]}: {left_out_footer(' '.join(remark[1]))}")

    def _fit(self, line: int, cells: list[str], width: int) -> list[str]:
        if any(cell.strip() for cell in cells[width:]):
            raise self.error(
                f"the row has {len(cells)} cells but the header has {width}. Put numbers that "
                "hold a comma in quotes, or give every column a name.",
                line,
            )
        return cells + [""] * (width - len(cells))


@dataclass
class Columns:
    """The cells that a reader wants, by the role it gave their column, from one or more tables."""

    cells: dict[str, list[str]] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    _first_rows: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def extend(self, table: Table, positions: Mapping[str, int], rows: Iterable[Row]) -> None:
        headings = {
            role: table.header[at] if at < len(table.header) else ""
            for role, at in positions.items()
        }
        if not self.tables:
            self.headings = headings
            self.cells = {role: [] for role in positions}
        elif _keys(headings) != _keys(self.headings):
            raise table.error(
                f"the columns differ from those of {self.tables[0].sheet.place}. "
                "Save the sheet that you want as a file of its own."
            )
        self.tables.append(table)
        self._first_rows.append(len(self))
        targets = [(self.cells[role], at) for role, at in positions.items()]
        for line, cells in rows:
            if len(self.lines) == MAX_KEPT_ROWS:
                raise table.error(f"over {MAX_KEPT_ROWS:,} rows. Export fewer days.", line)
            self.lines.append(line)
            for column, at in targets:
                column.append(cells[at].strip())

    def repeated(self, counts: list[int]) -> "Columns":
        """Each row that many times."""
        rows = [row for row, count in enumerate(counts) for _ in range(count)]
        return Columns(
            {role: [cells[row] for row in rows] for role, cells in self.cells.items()},
            self.headings,
            [self.lines[row] for row in rows],
            self.tables,
            [sum(counts[:first]) for first in self._first_rows],
        )

    def drop_last(self) -> None:
        self.lines.pop()
        for column in self.cells.values():
            column.pop()

    def place(self, row: int) -> str:
        table = self.tables[bisect_right(self._first_rows, row) - 1]
        return f"{table.sheet.place}, line {self.lines[row]}"

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.place(row)}: {problem}")

    def require_rows(self) -> None:
        if not self.lines:
            raise self.tables[0].error("there is no data under the header. Export the file again.")


def read_tables(
    path: Path,
    rank: Rank,
    expected: str,
    note: Note,
    wordy: bool = False,
    reshape: Callable[[Sheet], Sheet] = lambda sheet: sheet,
    how: Decoding | None = None,
) -> Iterator[Table]:
    """The table of each sheet that has one. Read a table's rows before asking for the next.

    `expected` completes the sentence "Expected ..." for a file with no header that `rank` takes.
    A `wordy` table has no row of units, so its first row is data whatever it looks like.
    """
    sheets = read_sheets(path, how or Decoding(note=note))
    return find_tables(path, map(reshape, sheets), rank, expected, note, wordy)


def find_tables(
    path: Path, sheets: Iterable[Sheet], rank: Rank, expected: str, note: Note, wordy: bool = False
) -> Iterator[Table]:
    """As `read_tables`, for sheets that the caller has opened."""
    strangers: list[tuple[str, Row]] = []
    found = False
    for sheet in sheets:
        previews = {separator: top_rows(sheet, separator) for separator in sheet.separators}
        if table := _find_table(sheet, previews, rank, wordy):
            found = True
            yield table
        elif rows := [row for preview in previews.values() for row in preview[:10]]:
            strangers.append((sheet.place, max(rows, key=lambda row: sum(map(_is_word, row[1])))))
    if found:
        for place, _ in strangers:
            note(f"{place}: left out, since it has no such table.")
    elif strangers:
        place, (line, cells) = strangers[0]
        raise InputError(
            f"{place}, line {line}: no known header among {listing(cells, 8)}. Expected {expected}."
        )
    else:
        raise InputError(f"{path}: the file is empty. Expected {expected}.")


def top_rows(sheet: Sheet, separator: str) -> list[Row]:
    rows: list[Row] = []
    try:
        for line, cells in islice(sheet.preview(separator), MAX_TITLE_ROWS + 2):
            if any(cell.strip() for cell in cells):
                rows.append((line, [cell.strip() for cell in cells]))
    except InputError:
        # Quotes look unbalanced under a wrong separator. Under the right one, `rows` reports it.
        if not rows and len(sheet.separators) == 1:
            raise
    return rows


def _find_table(
    sheet: Sheet, previews: Mapping[str, list[Row]], rank: Rank, wordy: bool
) -> Table | None:
    best: tuple[int, Table] | None = None
    for separator, rows in previews.items():
        for index, (line, header) in enumerate(rows):
            below = rows[index + 1 : index + 3]
            first_line = line + 1
            if below and not wordy and is_units(below[0][1]):
                units_line, units = below.pop(0)
                first_line = units_line + 1
                units = units + [""] * len(header)
                header = [
                    f"{name} ({unit.strip('()[]')})" if unit.strip("-") else name
                    for name, unit in zip(header, units, strict=False)
                ]
            first_row = below[0][1] if below else []
            score = rank(header, first_row)
            if score is None:
                continue
            # A header that has units in it was taken for the units of the title above it.
            named = any(cell and not _UNIT.fullmatch(fold(cell)) for cell in header)
            was_units = named and best and best[1].header_line < line < best[1].first_line
            if best is None or score < best[0] or (score == best[0] and was_units):
                titles = [cells for _, cells in rows[:index]]
                best = score, Table(sheet, separator, titles, line, header, first_row, first_line)
    return best[1] if best else None


def is_units(cells: list[str]) -> bool:
    folded = [fold(cell) for cell in cells]
    return any(_UNIT.fullmatch(cell) for cell in folded if cell != "n/a") and not any(
        re.search(r"(?<!m)(?<![ms][-^])(?<!iso)\b\d", cell) for cell in folded
    )


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha()


def _repeats(cells: list[str], keys: list[str]) -> bool:
    """Whether a row is the header again, as where one export was pasted under another."""
    return len(cells) >= len(keys) and all(
        column_key(cell) == key for cell, key in zip(cells, keys, strict=False)
    )


def _keys(headings: Mapping[str, str]) -> dict[str, str]:
    return {role: name_key(heading) for role, heading in headings.items()}
