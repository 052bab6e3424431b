"""JSON and XML as the rows of a table."""

import json
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import ParseError

from aggregator.errors import InputError
from aggregator.inputs.tables.entsoe import day_ahead_prices
from aggregator.inputs.tables.workbook import MAX_SHEET_CELLS

MAX_TREE_CHARACTERS = 2**25
_MOST_COLUMNS, _DEEPEST = 200, 4

Rows = list[list[str]]


def tree_rows(place: str, text: str) -> Rows:
    try:
        if text.lstrip().startswith("<"):
            return _entsoe_rows(place, text)
        return _json_rows(place, json.loads(text, parse_float=str, parse_int=str))
    except InputError:
        raise
    except (ValueError, KeyError, OverflowError, RecursionError, ParseError) as error:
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


def _json_rows(place: str, tree: Any) -> Rows:
    """Its longest list of records, or of values in columns. Plain values at its top are titles."""
    tables = list(_tables(place, tree, _DEEPEST))
    if not tables:
        raise InputError(f"{place}: this JSON holds no table. Download the data as CSV.")
    titles = tree.items() if isinstance(tree, dict) else ()
    named = [[key, value] for key, value in titles if key in ("utc_offset_seconds", "currency")]
    return [[str(cell) for cell in row] for row in named] + max(tables, key=len)


def _tables(place: str, tree: Any, depth: int, units: Any = None) -> Iterator[Rows]:
    if isinstance(tree, list) and tree and all(isinstance(each, dict) for each in tree):
        records = [each and _flat(each) for each in tree]
        header = list(dict.fromkeys(key for each in records for key in each))[:_MOST_COLUMNS]
        if len(records) * len(header) > MAX_SHEET_CELLS:
            raise InputError(
                f"{place}: its {len(records):,} records with {len(header)} keys are over the limit "
                f"of {MAX_SHEET_CELLS:,} cells. Download the data as CSV."
            )
        yield [header] + [[_text(each.get(key)) for key in header] for each in records]
    elif isinstance(tree, dict) and depth:
        lists = {key: value for key, value in tree.items() if isinstance(value, list)}
        if len(lists) == len(tree) > 1 and len(set(map(len, lists.values()))) == 1:
            units = units if isinstance(units, dict) else {}
            header = [f"{key} ({units[key]})" if key in units else key for key in lists]
            yield [header] + [list(map(_text, row)) for row in zip(*lists.values(), strict=True)]
        for key, value in tree.items():
            yield from _tables(place, value, depth - 1, tree.get(f"{key}_units"))


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    inner = (each for each in record.values() if isinstance(each, dict))
    return {
        key: value
        for each in (record, *inner)
        for key, value in each.items()
        if not isinstance(value, dict | list)
    }


def _text(value: Any) -> str:
    return "" if value is None else str(value)
