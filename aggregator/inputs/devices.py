"""A list of devices: names for a fleet to enrol, or numbers for a collector."""

import re
from pathlib import Path
from typing import NamedTuple

from aggregator.inputs.feeder_names import is_feeder_heading, plain_name
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.encodings import MISREAD
from aggregator.inputs.tables.numbers import read_filled
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.table import (
    Columns,
    Note,
    column_key,
    fold,
    is_total,
    listing,
    quote,
    read_tables,
)
from aggregator.models.feeders import LONGEST_FEEDER_NAME

MOST_COLUMNS, LONGEST_DETAIL = 30, 300
_OUR_LISTS = ({"device", "state", "last_seen", "firmware"}, {"device", "folder"})
"""The columns that `devices` and `enroll` print beside the name, the cohort and the operator's."""
_NAME = "(device|home)?name"
_IDENTIFIER = (
    "(premises?|account|member|customer|site|home|house|meter|service(point)?|device|thermostat"
    "|serial|location)(id|no|nr|num(ber)?|ref|name)|id|premises?|account|member|home|serial"
)
_SECRET = re.compile(
    r"pass ?(word|wort|phrase|code)|secret|(?<![a-z])(pin|psk|pwd?|pass|key|token)(?![a-z])"
)


class Listed(NamedTuple):
    """A row of an enrolment file."""

    name: str
    cohort: int
    others: dict[str, str]
    """Its other cells, by their headings."""
    place: str
    """The file and the line."""

    @property
    def feeder(self) -> str:
        """It is also among the `others`, so that a search finds it. Empty if there is none."""
        cells = (text for heading, text in self.others.items() if is_feeder_heading(heading))
        return plain_name(next(cells, ""))[:LONGEST_FEEDER_NAME].strip()


@isolated
def read_devices(
    path: Path, usual_cohort: int, note: Note, name_column: str | None = None
) -> list[Listed]:
    """A row with no cohort has `usual_cohort`, which may be 0 for none."""
    known = {"name": _names_heading(path, name_column, note)}, {"cohort": "cohort"}
    others: list[dict[str, str]] = []
    columns = read_records(path, *known, note, wordy=True, others=others)
    last = [cells[-1] for role, cells in columns.cells.items() if role != "name" and cells]
    # With no figure beside it, Total is a name like any other.
    if (
        len(columns) > 1
        and is_total(columns.cells["name"][-1])
        and re.search(r"\d", "".join([*last, *others[-1].values()]))
    ):
        note(f"{columns.place(len(columns) - 1)}: left out the row of totals.")
        columns.drop_last()
    if odd := [name for name in columns.cells["name"] if MISREAD.search(name)]:
        note(
            f"{path}: names such as {listing(odd[:1])} look like another alphabet's, read in the "
            "wrong encoding. If they are, save the file as UTF-8, and enrol from that."
        )
    names = [" ".join(name.split()) for name in columns.cells["name"]]
    if "" in names:
        raise columns.error(names.index(""), "there is no name. Fill it in or delete the row.")
    return [
        Listed(name, cohort, others[row], columns.place(row))
        for row, (name, cohort) in enumerate(
            zip(names, _cohorts(columns, usual_cohort), strict=True)
        )
    ]


def _names_heading(path: Path, named: str | None, note: Note) -> str:
    """A pattern for it: the user's, `name`, or else the one that looks like an identifier."""

    def among(header: list[str], pattern: str) -> list[str]:
        return [each for each in header if re.fullmatch(pattern, column_key(each))]

    wanted = re.escape(column_key(named)) if named else _NAME

    def rank(header: list[str], first_row: list[str]) -> int:
        return 0 if among(header, wanted) else 1 if among(header, f"{_IDENTIFIER}|cohort") else 2

    table = next(read_tables(path, rank, "the column name", lambda text: None, wordy=True))
    if among(table.header, wanted):
        return wanted
    if not named and len(found := among(table.header, _IDENTIFIER)) == 1:
        note(f"{path}: it has no column name, so the names are those under {quote(found[0])}.")
        return re.escape(column_key(found[0]))
    raise table.error(
        f"there is no column {quote(named) if named else 'name'}. Give that heading to the names, "
        f"or give `enroll` --name-column with one of {listing(filter(None, table.header))}."
    )


def read_names(path: Path, usual_cohort: int, note: Note) -> list[tuple[str, int]]:
    """Each name with its cohort."""
    return [each[:2] for each in read_devices(path, usual_cohort, note)]


def details_of(devices: list[Listed], note: Note) -> dict[str, dict[str, str]]:
    """The operator's own columns, by name. The same file may hold secrets, for the images."""
    headings = list(dict.fromkeys(key for device in devices for key in device.others))
    if secret := [each for each in headings if _SECRET.search(fold(each))]:
        note(f"the columns {listing(secret)} may hold secrets, so they are not kept.")
    ours = set[str]().union(*(each for each in _OUR_LISTS if each <= set(headings)))
    if ours:
        note(f"the columns {listing(sorted(ours))} are from thermoflock's own list, and not kept.")
    kept = [each for each in headings if each not in secret and each not in ours]
    taken = set[str]().union(*_OUR_LISTS)
    renamed = {each: f"{each} (yours)" for each in kept if fold(each) in taken}
    for heading, new in renamed.items():
        note(f"the column {heading!r} is kept as {new!r}, since thermoflock has one of that name.")
    if kept[MOST_COLUMNS:]:
        note(f"only {MOST_COLUMNS} columns are kept, and not {listing(kept[MOST_COLUMNS:])}.")
    details = {}
    for name, _, others, place in devices:
        given = (key for key in kept[:MOST_COLUMNS] if key in others)
        own = {renamed.get(key, key): _plain(others[key]) for key in given}
        if long := [key for key, text in own.items() if len(text) > LONGEST_DETAIL]:
            note(f"{place}: only {LONGEST_DETAIL} characters of {listing(long)} are kept.")
        details[name] = {key[:LONGEST_DETAIL]: text[:LONGEST_DETAIL] for key, text in own.items()}
    return details


def _plain(text: str) -> str:
    """On one line, and with nothing that a terminal would act on."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


@isolated
def read_numbers_of(path: Path, cohort: int, note: Note) -> list[int]:
    """The numbers of one cohort's devices, from the list that the fleet's `enroll` printed."""
    known = {"cohort": "cohort", "name": "name", "folder": "folder"}
    columns = read_records(path, {"device": "device(number)?"}, known, note)
    numbers = _whole(columns, "device", 2**32 - 1, None)
    return [
        each for each, own in zip(numbers, _cohorts(columns, cohort), strict=True) if own == cohort
    ]


def _cohorts(columns: Columns, usual: int) -> list[int]:
    if "cohort" not in columns.cells:
        return [usual] * len(columns)
    return _whole(columns, "cohort", 65_535, usual)


def _whole(columns: Columns, role: str, most: int, blank: int | None) -> list[int]:
    values = read_filled(columns, role, 1, most, "", blank).values
    if (values % 1).any():
        raise columns.error(int((values % 1 > 0).argmax()), f"the {role} must be a whole number.")
    return [int(value) for value in values]
