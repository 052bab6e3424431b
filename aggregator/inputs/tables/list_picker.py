"""Several lists in one JSON document: joining those that follow one another, or choosing one."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.headings import is_time, words_of
from aggregator.inputs.tables.json_lists import JsonList
from aggregator.inputs.tables.layouts import REPEATED
from aggregator.inputs.tables.stamps import HOUR_S, parse_stamp
from aggregator.inputs.tables.table import column_key, listing, name_key
from aggregator.inputs.tables.trees import differing, joined_rows

_OF_TIMES = re.compile(
    f"hours?|hour(ending|beginning)|he|hora|period|interval|minute|quarter|{REPEATED}"
)
_NO_NAME = re.compile(r"unit|uom|currency|colou?r|description|update|^$")
_MOST_SHAPES = 50
_SUMMARY = 6
"""A list that is this many times shorter than another is a summary of it, and no rival."""


@dataclass
class ListPicker:
    choices: Choices
    is_table: Callable[[list[str], list[str]], bool]
    """Whether a header and a first row have times."""
    value: str
    """A pattern for the key of the wanted values."""
    node: str = ""
    """Once it has been called: the name of the list, if the user's node chose one."""

    def __call__(self, place: str, lists: list[JsonList]) -> list[JsonList]:
        by_shape: dict[frozenset[str], list[JsonList]] = {}
        for each in lists:
            by_shape.setdefault(frozenset(each.keys), []).append(each)
        shapes = sorted(by_shape.values(), key=_count, reverse=True)
        alike = max(shapes[:_MOST_SHAPES], key=partial(self._fitness, place, _count(shapes[0])))
        picked = self._among(place, alike, len(lists) > 1)
        if len(named := _labels(picked)) > 1:
            self.choices.note(f"{place}: joined the lists {listing(named, 5)}.")
        # The user knows of the neighbours of a list that they chose.
        known = set(map(id, alike if self.node else picked))
        left = [e for e in lists if id(e) not in known and not _is_nested(e.path, picked[0].path)]
        if left:
            usable = any(self.is_table(*joined_rows(place, [each], 1)) for each in left[:8])
            advice = f" {self.choices.node_flag} chooses one by its name." * usable
            self.choices.note(f"{place}: left out the lists {listing(_labels(left), 8)}.{advice}")
        return picked

    def _fitness(self, place: str, most: int, alike: list[JsonList]) -> tuple[bool, ...]:
        """Of equally fit shapes, that with the most rows is taken."""
        header, first_row = joined_rows(place, alike[:2], 1)[:2]
        keys = {key for name in header for key in (column_key(name), name_key(name))}
        naming, wanted = self.choices.naming, name_key(self.choices.node or "")
        paths = {name for each in alike for name in (*each.path[-2:], *_labels([each]))}
        return (
            alike[0].keys != ["value"] and self.is_table(header, first_row),
            name_key(naming.value_column or "") in keys - {""},
            wanted in {*map(name_key, paths)} - {""},
            _count(alike) * _SUMMARY > most and any(re.fullmatch(self.value, key) for key in keys),
        )

    def _among(self, place: str, alike: list[JsonList], has_others: bool) -> list[JsonList]:
        """Of lists with one shape: those that the node names, or all if they follow one another."""
        names = _names(alike) if alike[1:] else [list(alike[0].path[-2:] if has_others else ())]
        wanted, kept = name_key(self.choices.node or ""), []
        if wanted and wanted not in map(name_key, alike[0].keys):
            for each, own in zip(alike, names, strict=True):
                spellings = (*own, ".".join(own), *_labels([each]) * bool(own))
                if hits := [name for name in spellings if name_key(name) == wanted]:
                    kept.append(each)
                    self.node = hits[0]
        if not _are_rivals(place, kept or alike):
            return kept or alike
        usual = [
            each
            for each, own in zip(alike, names, strict=True)
            if re.fullmatch(self.value, name_key(own[-1]))
        ]
        longest, second, *_ = sorted(alike, key=lambda each: -len(each.records))
        if not wanted and len(longest.records) >= _SUMMARY * len(second.records):
            usual = [longest]
        if not wanted and len(usual) == 1:
            return usual
        raise InputError(
            f"{place}: its lists have different values for the same times. Give "
            f"{self.choices.node_flag} with one of {listing(dict.fromkeys(map('.'.join, names)))}."
        )


def _count(lists: list[JsonList]) -> int:
    return sum(len(each.records) for each in lists)


def _names(lists: list[JsonList]) -> list[list[str]]:
    """For each: the keys on its path, and the words around it, that the others do not all share."""
    common = set(lists[0].path).intersection(*(each.path for each in lists))
    keys = [
        key
        for key in differing(lists)
        if not (_NO_NAME.search(words_of(key)) or is_time(lists[0].around.get(key, "")))
    ]
    # One key that tells them all apart is enough, and a word is better than a number.
    if unique := [k for k in keys if len({each.around.get(k) for each in lists}) == len(lists)]:
        keys = [min(unique, key=lambda key: lists[0].around.get(key, "")[:1].isdigit())]
    names = [
        [each.around[key] for key in keys if each.around.get(key)]
        + [key for key in each.path if key not in common]
        for each in lists
    ]
    return [own or [str(number)] for number, own in enumerate(names, 1)]


def _labels(lists: list[JsonList]) -> list[str]:
    return list(dict.fromkeys(".".join(each.path[-2:]) for each in lists))


def _is_nested(path: tuple[str, ...], other: tuple[str, ...]) -> bool:
    return path != other and path[: len(other)] == other[: len(path)]


def _are_rivals(place: str, lists: list[JsonList]) -> bool:
    """Whether two of them differ at one time, or one has times between another's."""
    if len(lists) < 2:
        return False
    header, *rows = joined_rows(place, lists)
    width = len(lists[0].keys)
    timed = [
        at
        for at, (name, cell) in enumerate(zip(header, rows[0], strict=True))
        if _OF_TIMES.fullmatch(column_key(name))
        or (is_time(cell) and len(cell) > 4 and not re.fullmatch(r"[\d.,]{1,9}", cell))
        if not _NO_NAME.search(words_of(name))
    ]
    seen: dict[tuple[str, ...], set[tuple[str, ...]]] = {}
    rest, spans = iter(rows), []
    for each in lists:
        own: dict[tuple[str, ...], set[tuple[str, ...]]] = {}
        for row in islice(rest, len(each.records)):
            own.setdefault(tuple(row[at] for at in timed), set()).add(tuple(row[:width]))
        new = [_seconds(time[0]) for time in own if time and time not in seen]
        if any(seen.setdefault(time, cells) != cells for time, cells in own.items()):
            return True
        spans += [(min(new), max(new))] if new and all(new) else []
    # The clocks may go back an hour between two.
    return any(later[0] < earlier[1] - HOUR_S for earlier, later in pairwise(sorted(spans)))


def _seconds(cell: str) -> float:
    day, clock = parse_stamp(cell) or (None, None)
    return (day.midnight_s() or 0) + clock.seconds if day and clock and not day.either_order else 0
