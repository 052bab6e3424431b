"""Several lists in one JSON document: joining those that follow one another, or choosing one."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.headings import is_time, words_of
from aggregator.inputs.tables.json_lists import JsonList
from aggregator.inputs.tables.layouts import REPEATED
from aggregator.inputs.tables.table import column_key, listing, name_key
from aggregator.inputs.tables.trees import differing, joined_rows

_OF_TIMES = re.compile(
    f"hours?|hour(ending|beginning)|he|hora|period|interval|minute|quarter|{REPEATED}"
)
_NO_NAME = re.compile(r"unit|uom|currency|colou?r|description|update|^$")
_MOST_SHAPES = 50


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
        shapes = sorted(by_shape.values(), key=lambda alike: -sum(len(e.records) for e in alike))
        alike = max(shapes[:_MOST_SHAPES], key=lambda alike: self._fitness(place, alike, lists))
        picked = self._among(place, alike, lists)
        if len(named := _labels(picked)) > 1:
            self.choices.note(f"{place}: joined the lists {listing(named, 5)}.")
        # A list that holds the chosen one, or lies within its records, is no rival.
        left = [
            each
            for shape in shapes
            for each in shape
            if not _is_nested(each.path, picked[0].path)
            and (shape is not alike or not (self.node or any(each is p for p in picked[:100])))
            and (shape is not alike or picked is not alike)
        ]
        if left:
            self.choices.note(
                f"{place}: left out the lists {listing(_labels(left), 8)}. "
                f"{self.choices.node_flag} chooses one by its name."
            )
        return picked

    def _fitness(
        self, place: str, alike: list[JsonList], lists: list[JsonList]
    ) -> tuple[bool, ...]:
        """Of equally fit shapes, that with the most rows is taken."""
        header, first_row = joined_rows(place, alike[:2], 1)[:2]
        keys = {key for name in header for key in (column_key(name), name_key(name))}
        naming, wanted = self.choices.naming, name_key(self.choices.node or "")
        return (
            self.is_table(header, first_row),
            name_key(naming.value_column or "?") in keys - {""},
            bool(wanted) and any(wanted in map(name_key, e.path[-2:]) for e in alike),
            any(re.fullmatch(self.value, key) for key in keys),
        )

    def _among(self, place: str, alike: list[JsonList], lists: list[JsonList]) -> list[JsonList]:
        """Of lists with one shape: those that the node names, or all if their times differ."""
        names = _names(alike) if alike[1:] else [list(alike[0].path[-2:] if lists[1:] else ())]
        wanted = name_key(self.choices.node or "")
        kept = []
        for each, own in zip(alike, names, strict=True):
            if hits := [name for name in (*own, ".".join(own)) if wanted == name_key(name) != ""]:
                kept.append(each)
                self.node = hits[0]
        if wanted in map(name_key, alike[0].keys):
            kept, self.node = [], ""
        if not _overlap(place, kept or alike):
            return kept or alike
        usual = [
            each
            for each, own in zip(alike, names, strict=True)
            if own and re.fullmatch(self.value, name_key(own[-1]))
        ]
        if len(usual) == 1 and not wanted:
            return usual
        raise InputError(
            f"{place}: its lists have different values for the same times. Give "
            f"{self.choices.node_flag} with one of {listing(dict.fromkeys(map('.'.join, names)))}."
        )


def _names(lists: list[JsonList]) -> list[list[str]]:
    """For each: the keys on its path, and the words around it, that the others do not all share."""
    common = set(lists[0].path).intersection(*(each.path for each in lists))
    keys = [
        key
        for key in differing(lists)
        if not (_NO_NAME.search(words_of(key)) or is_time(lists[0].around.get(key, "")))
    ]
    # One key that tells them all apart is enough, and a word is better than a number.
    keys.sort(key=lambda key: lists[0].around.get(key, "")[:1].isdigit())
    keys = [key for key in keys if len({e.around.get(key) for e in lists}) == len(lists)][
        :1
    ] or keys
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


def _overlap(place: str, lists: list[JsonList]) -> bool:
    """Whether two of them have a row for one time, and the rows differ."""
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
    rest = iter(rows)
    for each in lists:
        own: dict[tuple[str, ...], set[tuple[str, ...]]] = {}
        for _, row in zip(each.records, rest, strict=False):
            own.setdefault(tuple(row[at] for at in timed), set()).add(tuple(row[:width]))
        if any(seen.setdefault(time, cells) != cells for time, cells in own.items()):
            return True
    return False
