"""A list of devices: names for a fleet to enrol, or numbers for a collector."""

from pathlib import Path

from aggregator.inputs.tables.numbers import read_filled
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.table import Columns, Note


def read_names(path: Path, usual_cohort: int, note: Note) -> list[tuple[str, int]]:
    """Each name with its cohort."""
    columns = read_records(
        path, {"name": "(device|home)?name"}, {"cohort": "cohort"}, note, wordy=True
    )
    names = [" ".join(name.split()) for name in columns.cells["name"]]
    if "" in names:
        raise columns.error(names.index(""), "there is no name. Fill it in or delete the row.")
    return list(zip(names, _cohorts(columns, usual_cohort), strict=True))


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
