"""The list of members: which meters are enrolled, and which are there for comparison."""

import re
from collections.abc import Collection
from pathlib import Path

from aggregator.errors import InputError
from aggregator.inputs.feeder_names import FEEDER_HEADING, feeder_name, one_spelling, plain_name
from aggregator.inputs.meters.names import ACCOUNT, HOME, METER, read_names
from aggregator.inputs.tables.numbers import read_filled
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.table import Note, column_key, listing, name_key, quote, read_tables
from aggregator.inputs.tables.wall_times import parse_column
from aggregator.models.meters import COMPARISON, ENROLLED, Member

MAX_MEMBERS = 500_000
MAX_WEIGHT = 1e6

_GROUP_HEADINGS = (
    "(study|treatment)?group|cohort|arm",
    "enroll?(ed|ment)|participant|treat(ed|ment)",
    "status|role|type",
)
_GROUPS = {
    ENROLLED: "(enroll?ed|treat(ed|ment)|participa(nt|ting)|member)s?(group)?",
    COMPARISON: "(comparison|control|(not|non|un)(enroll?ed|treated|participant|member))s?(group)?",
}
_ANSWERS = {ENROLLED: "y|yes|true|1", COMPARISON: "n|no|false|0"}
"""Under a heading that asks whether the home is enrolled."""


def read_members(path: Path, note: Note) -> tuple[list[Member], dict[str, str]]:
    """The members in the file's order, and the meters that are left out, each with the reason."""
    required, optional = _columns_of(path), {"account": ACCOUNT, "weight": "(credit)?weight"}
    columns = read_records(path, required, optional | {"feeder": FEEDER_HEADING}, note, wordy=True)
    if len(columns) > MAX_MEMBERS:
        raise columns.error(MAX_MEMBERS, f"over {MAX_MEMBERS:,} rows. Settle them in parts.")
    is_question = re.fullmatch(_GROUP_HEADINGS[1], column_key(columns.headings["group"]))

    def parse_group(cell: str) -> str | None:
        words = [*_GROUPS.items(), *(_ANSWERS.items() if is_question else ())]
        return next((group for group, said in words if re.fullmatch(said, name_key(cell))), None)

    groups = parse_column(columns, "group", parse_group, f"{ENROLLED} or {COMPARISON}")
    accounts, weights = [""] * len(columns), [1.0] * len(columns)
    if "account" in columns.cells:
        accounts = read_names(columns, "account")
    if "weight" in columns.cells:
        weights = read_filled(columns, "weight", 0, MAX_WEIGHT, "", blank=1).values.tolist()
    feeders = one_spelling(feeder_name(columns, row) for row in range(len(columns)))

    members: dict[str, Member] = {}
    left_out: dict[str, str] = {}
    repeated: dict[str, None] = {}
    for member in map(Member, read_names(columns, "meter"), groups, accounts, weights, feeders):
        first = members.setdefault(member.meter, member)
        if first.group != member.group:
            left_out[member.meter] = f"it is listed as both {ENROLLED} and {COMPARISON}"
        elif first.feeder != member.feeder:
            left_out.setdefault(member.meter, "it is listed on two feeders")
        elif first != member:
            left_out.setdefault(member.meter, "it is listed with two accounts or weights")
        elif first is not member:
            repeated[member.meter] = None
    if repeated:
        note(f"{path}: counted once, though listed again: {listing(repeated, 5)}.")
    return [member for meter, member in members.items() if meter not in left_out], left_out


def on_feeders(
    members: list[Member], feeders: Collection[str], path: Path
) -> tuple[list[Member], set[str]]:
    """Without the enrolled homes of other feeders, and then the meters of those.

    A comparison home serves any feeder. With no `feeders`, all are kept.
    """
    wanted = {plain_name(name).casefold(): name for name in feeders}
    there = {each.feeder.casefold(): each.feeder for each in members if each.group == ENROLLED}
    if missing := wanted.keys() - there.keys():
        known = (
            f"It has {listing(filter(None, there.values()))}"
            if any(there)
            else "Add a column feeder"
        )
        raise InputError(
            f"{path}: no enrolled home is on feeder {quote(wanted[min(missing)])}. {known}."
        )
    others = {
        each.meter
        for each in members
        if wanted and each.group == ENROLLED and each.feeder.casefold() not in wanted
    }
    return [each for each in members if each.meter not in others], others


def _columns_of(path: Path) -> dict[str, str]:
    """For the meter and the group, the most telling of the patterns that the header fits."""

    def find(header: list[str]) -> dict[str, str]:
        return {
            role: pattern
            for role, patterns in (("meter", (METER, HOME, ACCOUNT)), ("group", _GROUP_HEADINGS))
            for pattern in reversed(patterns)
            if any(re.fullmatch(pattern, column_key(heading)) for heading in header)
        }

    def rank(header: list[str], first_row: list[str]) -> int | None:
        return -len(find(header)) or None

    table = next(read_tables(path, rank, "the columns meter,group", lambda text: None, wordy=True))
    return {"meter": METER, "group": _GROUP_HEADINGS[0]} | find(table.header)
