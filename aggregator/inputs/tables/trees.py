"""JSON and XML as the rows of a table."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import ParseError

from aggregator.errors import InputError
from aggregator.inputs.tables.entsoe import day_ahead_prices
from aggregator.inputs.tables.json_lists import MOST_COLUMNS, JsonList, find_lists, flat, text
from aggregator.inputs.tables.replies import Record, saved_reply
from aggregator.inputs.tables.workbook import MAX_SHEET_CELLS

MAX_TREE_CHARACTERS = 2**25
_MOST_TITLES = 40
_TELLING = re.compile(
    r"(price|energy|value|temp(erature)?|load)?(units?(code)?|uom|unitofmeasure(ment)?)"
    r"|currency.*|.*incents|timezone|utcoffsetseconds|title|label"
)
"""The keys around a list that become its titles. Others may speak of something else."""

Rows = list[list[str]]
Pick = Callable[[str, list[JsonList]], list[JsonList]]
"""Given a file's place and its lists, those that make up the table."""


def _longest(place: str, lists: list[JsonList]) -> list[JsonList]:
    return [max(lists, key=lambda each: len(each.records))]


def tree_rows(place: str, text: str, pick: Pick = _longest) -> Rows:
    with _refusing_damage(place):
        if text.lstrip().startswith("<"):
            return _entsoe_rows(place, text)
        tree = _parsed(text)
        if (records := saved_reply(tree)) is not None:
            offset = {key: tree[key] for key in ("utc_offset_seconds",) if key in tree}
            lists = [JsonList((), offset, {}, records)] if records else []
        else:
            lists = list(find_lists(tree))
        if not lists:
            raise InputError(f"{place}: this JSON holds no table. Download the data as CSV.")
        picked = pick(place, lists)
        return _titles(picked) + joined_rows(place, picked)


def joined_rows(place: str, lists: list[JsonList], most: int | None = None) -> Rows:
    """A header, and the `most` first rows of each. What differs around them becomes columns."""
    first = lists[0]
    keys = list(dict.fromkeys(key for each in lists for key in each.keys))[:MOST_COLUMNS]
    outer = [key for key in differing(lists) if key not in keys]
    count = sum(len(each.records[:most]) for each in lists)
    if count * len(keys + outer) > MAX_SHEET_CELLS:
        raise InputError(
            f"{place}: its {count:,} records with {len(keys)} keys are over the limit "
            f"of {MAX_SHEET_CELLS:,} cells. Download the data as CSV."
        )
    rows = [[f"{key} ({first.units[key]})" if key in first.units else key for key in keys] + outer]
    for each in lists:
        shared = [each.around.get(key, "") for key in outer]
        rows += ([text(record.get(key)) for key in keys] + shared for record in each.records[:most])
    return rows


def differing(lists: list[JsonList]) -> list[str]:
    """The keys around them whose values are not the same for all."""
    keys = list(dict.fromkeys(key for each in lists for key in each.around))[:MOST_COLUMNS]
    return [key for key in keys if len({each.around.get(key) for each in lists}) > 1]


def _titles(lists: list[JsonList]) -> Rows:
    first, unlike = lists[0], differing(lists)
    said = [
        [key, value]
        for key, value in first.around.items()
        if value and key not in unlike and _TELLING.fullmatch(re.sub(r"[\W_]", "", key.lower()))
    ]
    said += [[key] for key in reversed(first.path) if re.search("wh|cents", key, re.IGNORECASE)]
    return said[:_MOST_TITLES]


def is_json_lines(top: str) -> bool:
    """Whether each line is a record. Nest quotes each as a cell of CSV."""
    return top.startswith('"{""') or bool(re.match(r"\s*\{.*\}[ \r]*\n\s*\{", top))


def line_rows(place: str, top: str, blocks: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """The header, on line 0, has the keys of the lines in `top`. `blocks` are whole lines."""
    records = (record for _, record in _line_records(place, iter([top])))
    keys = list(dict.fromkeys(key for record in records for key in record))[:MOST_COLUMNS]
    yield 0, keys
    for line, record in _line_records(place, blocks):
        yield line, [text(record.get(key)) for key in keys]


def _line_records(place: str, blocks: Iterator[str]) -> Iterator[tuple[int, Record]]:
    lines = (line.strip() for block in blocks for line in block.removesuffix("\n").split("\n"))
    for number, line in enumerate(lines, 1):
        if line:
            with _refusing_damage(f"{place}, line {number}"):
                record = flat(_parsed(line[1:-1].replace('""', '"') if line[0] == '"' else line))
            yield number, record


def _parsed(text: str) -> Any:
    return json.loads(text, parse_float=str, parse_int=str)


@contextmanager
def _refusing_damage(place: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
        ParseError,
    ) as error:
        raise InputError(
            f"{place}: this JSON or XML is damaged ({str(error)[:100]!r}). Download it again."
        ) from None


def _entsoe_rows(place: str, text: str) -> Rows:
    from defusedxml.ElementTree import fromstring

    if "Publication_MarketDocument" not in text[:2000]:
        kind = "a web page" if "<html" in text[:2000].lower() else "XML without ENTSO-E's prices"
        raise InputError(f"{place}: this is {kind}. Download the table as CSV.")
    by_area: dict[str, list[Any]] = {}
    for each in fromstring(text.lstrip()).findall("{*}TimeSeries"):
        by_area.setdefault(each.findtext("{*}in_Domain.mRID", ""), []).append(each)
    rows, currency = [], "EUR"
    for area, series in by_area.items():
        prices, currency = day_ahead_prices(series)
        rows += [[str(at_s), f"{price:f}0", area] for at_s, price in prices.items()]
    header = ["MTU (UTC)", f"Day-ahead Price ({currency}/MWh)", "Area"]
    return [row[: 3 if any(by_area) else 2] for row in (header, *rows)]
