"""One table, saved and typed in many ways, gives one result."""

import io
import zipfile
from datetime import datetime, time, timedelta

import openpyxl
import pytest

from aggregator.errors import InputError
from aggregator.inputs.tables import sheets
from aggregator.inputs.tables.stamps import parse_stamp

HEADER = "time,price\n"
BODY = "2024-07-15T00:00-05:00,20.5\n2024-07-15T01:00-05:00,0\n2024-07-15T02:00-05:00,-3.25\n"
PLAIN = HEADER + BODY
RIGHT = {
    "2024-07-15T00:00:00-05:00": 20.5,
    "2024-07-15T01:00:00-05:00": 0,
    "2024-07-15T02:00:00-05:00": -3.25,
}


def workbook(*tables, far_cell=None):
    book = openpyxl.Workbook()
    for rows in tables:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    if far_cell:
        sheet[far_cell] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


ROWS = [["time", "price"], *map(list, RIGHT.items())]
SAVED = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "code page": PLAIN.replace("price", "price (€/MWh)").encode("cp1252"),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "quotes": "".join('"' + line.replace(",", '", "') + '"\n' for line in PLAIN.splitlines()),
    "letter case": " TIME , Price \n" + BODY,
    "titles": "Prices, as exported\nDate,2024-07-14\n\n" + PLAIN,
    "a title above a unit": "Time,noon\ntime,price ($/MWh)\n" + BODY,
    "units row": HEADER + ",$/MWh\n" + BODY,
    "empty rows": PLAIN.replace("\n", "\n\n , \n"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "totals and a footer": PLAIN + "Total,17.25\nSource: made up\n",
    "pasted twice": PLAIN + PLAIN,
    "no header": BODY,
    "unnamed time": ",price\n" + BODY,
    "unnamed time and a units row": ",price\n,-\n" + BODY,
    "columns swapped": "".join(f"{price},{when}\n" for when, price in ROWS),
    "newest first": HEADER + "\n".join(BODY.splitlines()[::-1]),
    "workbook": workbook(ROWS),
    "workbook of several sheets": workbook([["Read me"]], ROWS[:2], ROWS[:1] + ROWS[2:]),
    "zipped CSV": zipped(a=PLAIN),
    "zipped workbook": zipped(a=workbook(ROWS)),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_alike_however_it_was_saved(show, way):
    assert show(SAVED[way], "prices") == RIGHT


@pytest.mark.parametrize(
    "written",
    [
        "2024-07-15 17:00",
        "2024-07-15T17:00:00.000-0500",
        "2024-07-15T22:00Z",
        "2024-07-16T03:30+05:30",
        "2024-07-15 17:00 CDT",
        "2024/7/15 17:00:00",
        "20240715T1700",
        "7/15/2024 5:00:00 PM",
        "7/15/24 5 pm",
        "15/07/2024 17:00",
        "15-07-2024 17:00",
        "15.07.2024 17:00 - 15.07.2024 18:00",
        "15 Jul 2024 17:00",
        "15-Jul-24 17:00",
        "Monday, July 15, 2024 5:00 PM",
        "45488.70833",
        "1721080800",
    ],
)
def test_a_time_reads_alike_however_it_is_spelled(show, written):
    shown = show(f"time;price\n{written};7", "prices", "--timezone america/chicago")
    assert shown == {"2024-07-15T17:00:00-05:00": 7}


@pytest.mark.parametrize(
    "written",
    [
        "-1234.5",
        "-1234,5",
        "-1,234.50",
        "-1.234,50 €",
        "-1\xa0234,5",
        "−1234.5",
        "-$1,234.50",
        "($1,234.50)",
        "1234.5-",
        "-1.2345E+03",
        "-１２３４.５",
    ],
)
def test_a_number_reads_alike_however_it_is_spelled(show, written):
    assert list(show(f"time\tprice\n2024-07-15T00:00Z\t{written}", "prices").values()) == [-1234.5]


@pytest.mark.parametrize(
    ("separator", "cells", "right"),
    [
        (";", ["1,234", "2,345"], [1.234, 2.345]),
        ("\t", ["1,234", "2,5"], [1.234, 2.5]),
        ("\t", ["1,234", "2,345.5"], [1234, 2345.5]),
        (";", ["1.234", "2.345,5"], [1234, 2345.5]),
        (",", ["1.234", "2.345"], [1.234, 2.345]),
    ],
)
def test_three_digits_after_a_mark_follow_the_other_cells(show, separator, cells, right):
    rows = [f"2024-07-15T0{hour}:00Z{separator}{cell}" for hour, cell in enumerate(cells)]
    assert list(show([f"time{separator}price", *rows], "prices").values()) == right


@pytest.mark.parametrize("cells", [("1,234", "5"), ("1,234", "2.5"), ("1.234", "2,5")])
def test_a_mark_that_may_be_thousands_or_decimals_is_refused(show, cells):
    with pytest.raises(InputError, match=r"line 2.*thousands or decimals"):
        show("time\tprice\n2024-07-15T00:00Z\t{}\n2024-07-15T01:00Z\t{}".format(*cells), "prices")


@pytest.mark.parametrize(("kind", "heading"), [("prices", "price"), ("load", "load_mw")])
@pytest.mark.parametrize(
    ("separator", "second", "noted"),
    [(";", "44.757", True), (";", "980", True), (";", "44.75", False), (",", "44.757", False)],
)
def test_a_point_that_may_mark_thousands_between_semicolons_is_noted(
    show, kind, heading, separator, second, noted
):
    rows = [f"time;{heading}", "2024-07-15T00:00Z;47.316", f"2024-07-15T01:00Z;{second}"]
    shown = show([row.replace(";", separator) for row in rows], kind)
    assert shown.at("2024-07-15T00:00Z") == 47.316
    assert ("If it marks thousands" in shown.notes) == noted


def test_a_workbooks_own_dates_and_times_are_read(show):
    day = datetime(2024, 7, 15)
    header = ["Delivery Date", "Hour Ending", "Settlement Point Price"]
    rows = [header, [day, time(23), 1.125], [day, timedelta(days=1), 2]]
    right = {"2024-07-15T22:00:00-05:00": 1.125, "2024-07-15T23:00:00-05:00": 2}
    assert show(workbook(rows), "prices") == right


def test_an_unclear_order_of_day_and_month_is_asked_for(show):
    text = "time,price\n01/02/2024 00:00Z,7"
    with pytest.raises(InputError, match=r"line 2.*--date-order"):
        show(text, "prices")
    assert show(text, "prices", "--date-order dmy") == {"2024-02-01T00:00:00+00:00": 7}
    assert show(text, "prices", "--date-order mdy") == {"2024-01-02T00:00:00+00:00": 7}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "line 1: there is no data"),
        ("a,b\n1,2", "line 1: no known header"),
        ("time,temperature_c\n" + BODY, "no price column"),
        (PLAIN.replace("20.5", "NaN"), "line 2: 'NaN'"),
        (PLAIN.replace("20.5", "inf"), "line 2: 'inf'"),
        (PLAIN.replace("20.5", "1e999"), "line 2.*outside"),
        (PLAIN.replace("20.5", "#DIV/0!"), "line 2.*not a number"),
        (PLAIN.replace("20.5", "20 kW"), "line 2.*not a number"),
        (PLAIN.replace("20.5", "20,5"), "line 2: the row has 3 cells"),
        (PLAIN.replace("20.5", '"20.5'), "line 2.*quotation mark"),
        (PLAIN.replace("07-15T01", "02-30T01"), "line 3.*no such date"),
        (PLAIN.replace("T01:00", "T01:60"), "line 3.*not a date"),
        (PLAIN.replace("T01", "T00"), "line 3.*same time.*line 2"),
        (PLAIN.replace("-05:00", ""), "line 2.*--timezone"),
        (PLAIN.replace(",0\n", ",0\nlater\n"), "line 4.*not a row"),
        ("time,price\n13/01/2024 0:00Z,1\n01/14/2024 0:00Z,1", "line 3.*order"),
        (b"\xd0\xcf\x11\xe0", "Save it as CSV or xlsx"),
        (zipped(a=PLAIN)[:60], "damaged"),
        (zipped(a=zipped(b=PLAIN)), "neither CSV nor xlsx"),
        (zipped(**{"xl/workbook.xml": "<"}), "damaged"),
        (workbook(ROWS, far_cell="XFD1048576"), "limit of 20,000,000 cells"),
        ("x" * 1_000_000, "line is too long"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(show, content, message):
    with pytest.raises(InputError, match=rf"file\.csv.*({message})"):
        show(content, "prices")


def test_a_missing_file_is_refused(show, tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv.*Check the path"):
        show(tmp_path / "absent.csv", "prices")


@pytest.mark.parametrize(
    "content",
    [PLAIN * 1000, zipped(a=PLAIN * 1000), workbook(ROWS * 200), zipped(a=workbook(ROWS * 200))],
    ids=["text", "zip", "workbook", "zipped workbook"],
)
def test_a_file_past_the_limit_is_refused_even_if_packed_small(write, monkeypatch, content):
    monkeypatch.setattr(sheets, "MAX_FILE_BYTES", 50_000)
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_BYTES", 50_000)
    with pytest.raises(InputError, match="larger than the limit"):
        list(sheets.read_sheets(write(content)))


def test_line_numbers_hold_through_a_file_of_many_blocks(show):
    rows = [f"{1721080800 + 300 * row},{node},1" for row in range(400) for node in range(100)]
    with pytest.raises(InputError, match="line 40002: 'x'"):
        show(["time,node,price", *rows, "1721380800,7,x"], "prices", "--node 7")


def test_an_iso_time_without_seconds_is_not_taken_for_a_range_of_hours():
    assert parse_stamp("2015-08-10T04:00-05:00")[1][:2] == (4 * 3600, -5 * 3600)
