"""The worksheets of an xlsx workbook, with each cell spelled as a CSV file would have it."""

import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import IO

from aggregator.errors import InputError

MAX_WORKBOOK_BYTES = 2**28
MAX_SHEET_CELLS = 20_000_000

_Rows = Iterator[tuple[int, list[str]]]
_CELL_COLUMN = re.compile(rb"\sr=[\"']([A-Za-z]{1,7})\d")
_CELL_ROW = re.compile(rb"\sr=[\"'][A-Za-z]*(\d{1,12})")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def read_workbook(
    place: str, archive: zipfile.ZipFile, file: IO[bytes]
) -> Iterator[tuple[str, Callable[[], _Rows]]]:
    """Each visible worksheet's name, and a function that gives its numbered rows."""
    import python_calamine as calamine  # Here, so that reading text does not wait for it.

    for part in archive.namelist():
        _check_extent(place, archive.read(part))
    file.seek(0)
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(file)
        for sheet in workbook.sheets_metadata:
            if (
                sheet.typ == calamine.SheetTypeEnum.WorkSheet
                and sheet.visible == calamine.SheetVisibleEnum.Visible
            ):
                cells = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                yield sheet.name, partial(_spelled_rows, cells)
    except (calamine.CalamineError, ValueError, OverflowError) as error:
        raise InputError(
            f"{place}: the workbook is damaged ({error}). Save it again, as xlsx or CSV."
        ) from None


def _check_extent(place: str, xml: bytes) -> None:
    """Calamine fills the whole rectangle, so one cell in a far corner would exhaust memory."""
    height = max(map(int, set(_CELL_ROW.findall(xml))), default=0)
    width = max(map(_column_number, set(_CELL_COLUMN.findall(xml))), default=0)
    if height * width > MAX_SHEET_CELLS:
        raise InputError(
            f"{place}: a sheet spans {height:,} rows and {width:,} columns, over the limit of "
            f"{MAX_SHEET_CELLS:,} cells. Delete what lies outside the table, or save it as CSV."
        )


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + letter - ord("A") + 1
    return number


def _spelled_rows(rows: Sequence[Sequence[object]]) -> _Rows:
    for line, cells in enumerate(rows, 1):
        yield line, [_spell(cell) for cell in cells]


def _spell(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        text = repr(cell)
        # A fourth decimal keeps a true number such as 1.234 from looking like thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    elif isinstance(cell, date):
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        if moment.year > 1900:
            return (moment + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        # 24:00 is stored as one whole day, and so comes back as the first date there is.
        cell = timedelta(days=1) + (moment - datetime.combine(moment, time()))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
