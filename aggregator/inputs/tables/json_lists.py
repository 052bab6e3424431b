"""Finds the lists in a JSON document that could be tables, each with what stands around it."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from aggregator.inputs.tables.replies import Record, ercot_records

MOST_COLUMNS = 200
_DEEPEST, _MOST_SIBLINGS = 12, 100
_LEAST_BARE_VALUES = 23
"""A list of bare numbers that is shorter than a day is a place's coordinates, or the like."""
_TIME_KEY = re.compile(r"\d{4}-\d\d-\d\d.*|\d{10}|\d{13}|\d\d?:\d\d.*")
_OF_THE_WHOLE = re.compile(r"_?(meta_?(data)?|info|header|attributes|properties)", re.IGNORECASE)
_UNIT_KEYS = ("unit", "units", "uom", "unitCode")


@dataclass(frozen=True)
class JsonList:
    path: tuple[str, ...]
    """The keys that lead to it."""
    around: Mapping[str, str]
    """The plain values of its parents, the nearest first."""
    units: Mapping[str, Any]
    """By column, where a parent lists them."""
    records: list[Record]
    """Each flat."""

    @cached_property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for each in self.records for key in each))[:MOST_COLUMNS]


def find_lists(
    tree: Any,
    path: tuple[str, ...] = (),
    around: Mapping[str, str] | None = None,
    units: Mapping[str, Any] | None = None,
) -> Iterator[JsonList]:
    around, units = around or {}, units or {}
    if len(path) > _DEEPEST or not tree or not isinstance(tree, dict | list):
        return
    if isinstance(tree, dict):
        own = dict(islice(_plain_values(tree), _MOST_SIBLINGS))
        around = own | {key: value for key, value in around.items() if key not in own}
    if any(records := _records(tree)):
        yield JsonList(path, around, units, records)
    if isinstance(tree, list):
        for each in tree:
            if (isinstance(each, dict) and _has_list(each)) or (not records and not _is_row(each)):
                yield from find_lists(each, path, around, units)
    elif not records or _has_list(tree, of=dict):
        for key, value in tree.items():
            listed = (tree.get(f"{key}_units"), tree.get("units"), _in_meta(tree), units)
            named = next(each for each in listed if isinstance(each, Mapping))
            yield from find_lists(value, (*path, key), around, named)


def _plain_values(tree: Record) -> Iterator[tuple[str, str]]:
    """With those of the objects in it, under both keys unless the object describes the whole."""
    for key, value in tree.items():
        if isinstance(value, dict) and not _has_list(value):
            prefix = "" if _OF_THE_WHOLE.fullmatch(key) else f"{key} "
            yield from ((prefix + inner, text(each)) for inner, each in flat(value, 0).items())
        elif not isinstance(value, dict | list):
            yield key, text(value)


def flat(record: Record, depth: int = 4) -> Record:
    """With the values of the objects in it. One whose key is taken has its parent's name too."""
    found = {key: value for key, value in record.items() if not isinstance(value, dict | list)}
    if len(found) == len(record) or not depth:
        return found
    objects = {key: value for key, value in record.items() if isinstance(value, dict)}
    inner = {key: flat(value, depth - 1) for key, value in objects.items()}
    counts = Counter([*found, *(key for each in inner.values() for key in each)])
    for parent, each in inner.items():
        if "value" in each and counts["value"] > 1:
            unit = next((f" ({each[key]})" for key in _UNIT_KEYS if key in each), "")
            found[parent + unit] = each["value"]
        else:
            found |= {f"{parent} {k}" if counts[k] > 1 else k: value for k, value in each.items()}
    return found


def text(value: Any) -> str:
    return "" if value is None else str(value)


def _records(tree: Any) -> list[Record]:
    """The rows of this very list or object, in any of the ways that JSON has to write a table."""
    match tree:
        case [dict(), *_] if all(isinstance(each, dict) for each in tree):
            return [each and flat(each) for each in tree]
        case [*_] if _are_rows(tree, 2):
            return [{"time": time, "value": value} for time, value in tree]
        case [*_] if len(tree) >= _LEAST_BARE_VALUES and _is_row(tree):
            return [{"value": each} for each in tree]
        case {"fields": [{"name": _}, *_] as names, "data": rows} if _are_rows(rows, len(names)):
            return ercot_records(tree)
        case {"columns": [str(), *_] as names, "data": rows} if _are_rows(rows, len(names)):
            return _indexed(tree.get("index"), [dict(zip(names, r, strict=True)) for r in rows])
        case dict() if all(map(_TIME_KEY.fullmatch, tree)) and not _has_list(tree):
            return [
                {"time": key} | (flat(each) if isinstance(each, dict) else {"value": each})
                for key, each in tree.items()
            ]
        case dict() if len(tree) <= MOST_COLUMNS and all(map(_is_numbered, tree.values())):
            index = list(next(iter(tree.values())))
            return _indexed(index, [{key: c.get(at) for key, c in tree.items()} for at in index])
        case dict():
            return _side_by_side(tree)
    return []


def _side_by_side(tree: Record) -> list[Record]:
    """A list for each column, under its key or as `{"name": ..., "data": [...]}`."""
    columns = {key: each for key, each in tree.items() if each and _is_row(each)}
    for series in (each for each in tree.values() if isinstance(each, list) and columns):
        named = (each for each in series if isinstance(each, dict) and _is_row(each.get("data")))
        columns |= {text(each.get("name")): each["data"] for each in named}
    longest = max(map(len, columns.values()), default=0)
    names = [key for key, each in columns.items() if len(each) == longest][:MOST_COLUMNS]
    timed = any(_TIME_KEY.fullmatch(text(columns[key][0])) for key in names)
    if len(names) < 2 or not (timed or len(names) == len(tree)):
        return []
    rows = zip(*(columns[key] for key in names), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows]


def _indexed(index: Any, records: list[Record]) -> list[Record]:
    """The index that pandas writes is a column, if it has times."""
    times = index if isinstance(index, list) else []
    if len(times) == len(records) and _TIME_KEY.fullmatch(text(times[0])):
        return [{"time": time} | each for time, each in zip(times, records, strict=True)]
    return records


def _is_numbered(value: Any) -> bool:
    is_flat = isinstance(value, dict) and _is_row([*value.values()])
    return is_flat and bool(value) and all(map(str.isdigit, value))


def _are_rows(value: Any, width: int) -> bool:
    is_filled = isinstance(value, list) and bool(value)
    return is_filled and all(_is_row(each) and len(each) == width for each in value)


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(each, dict | list) for each in value)


def _has_list(record: Record, depth: int = _DEEPEST, of: type = object) -> bool:
    return any(
        (isinstance(each, list) and bool(each) and isinstance(each[0], of))
        or (isinstance(each, dict) and depth > 0 and _has_list(each, depth - 1, of))
        for each in record.values()
    )


def _in_meta(tree: Record) -> Any:
    return tree["meta"].get("units") if isinstance(tree.get("meta"), dict) else None
