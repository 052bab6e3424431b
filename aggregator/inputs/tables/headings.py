"""What a heading or a title says of a column of times."""

import re
from datetime import UTC, tzinfo

from aggregator.inputs.tables.stamps import parse_clock, parse_stamp
from aggregator.inputs.tables.table import Table, column_key, fold
from aggregator.inputs.tables.zones import find_zone

_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
_UTC = re.compile(r"utc|gmt")
_OF_TIMES = r"\b(times?|hours?|timestamps?|intervals?|periods?)\b"
_ZONE_WORDS = {
    r"central european|\bmez\b": "CET",
    r"eastern european": "EET",
    r"\bmesz\b": "UTC+2",
    r"\bbst\b|\buk time": "Europe/London",
    r"\baest\b|\bnem time|australian eastern standard": "UTC+10",
    r"\baedt\b": "UTC+11",
    r"\bacst\b|australian central standard": "UTC+9:30",
    r"\bawst\b": "UTC+8",
    r"\bjst\b": "UTC+9",
    r"\bnzst\b": "UTC+12",
    **{
        rf"\b{name[0]}pt\b|[(\[]({name[0]}t|{name})[)\]]|\b{name} (\w+ )?time": zone
        for name, zone in (
            ("eastern", "America/New_York"),
            ("central", "America/Chicago"),
            ("mountain", "America/Denver"),
            ("pacific", "America/Los_Angeles"),
        )
    },
}
_LOCAL = re.compile(r".*local.*|(date)?time(stamp)?|interval|hour")


def words_of(heading: str) -> str:
    """In lower case, with `HourUTC` and `hour_utc` both as `hour utc`."""
    return fold(_CAMEL.sub(" ", heading[:200]).replace("_", " "))


def says_end(heading: str) -> bool | None:
    """Whether its times end their intervals. None if it does not say."""
    words = words_of(heading)
    if re.search(r"start|begin|\bfrom\b", words):
        return False
    return (
        bool(re.search(r"(\b|interval|period|hour|time)end(ing|ed|time)?\b|\bto$|\bhe\b", words))
        or None
    )


def says_standard(heading: str) -> bool:
    return bool(re.search(r"\blst\b|standard ?time", words_of(heading)))


def zone_said(heading: str) -> tzinfo | None:
    for inside in re.findall(r"[(\[]([^)\]]+)", fold(heading[:200])):
        if zone := find_zone(inside):
            return zone
    words = words_of(heading)
    if found := re.search(r"(utc|gmt) ?[-+] ?\d[\d:]*|\b(cet|eet|[ecmp][sd]t)\b", words):
        return find_zone(found[0].replace(" ", ""))
    if _UTC.search(words):
        return UTC
    return next((find_zone(z) for said, z in _ZONE_WORDS.items() if re.search(said, words)), None)


def title_on_times(table: Table) -> str:
    """The titles' remarks such as `All times are hour ending, in EST`, from their nouns on."""
    cells = (part for row in table.titles for cell in row for part in fold(cell[:200]).split(". "))
    remark = _OF_TIMES + r"[^\d:]{0,40}([-+][\d:]+)?(?![\d:])$|(?<=\d )in (utc|gmt|lst)$"
    found = (re.search(remark, cell) for cell in cells)
    return " ".join(each[0] for each in found if each)


def is_time(cell: str) -> bool:
    return bool(parse_stamp(cell) or (":" in cell and parse_clock(cell)))


def time_columns(table: Table) -> list[int]:
    """Those whose first cell is a date, and could not be a price."""
    cells = enumerate(table.first_row[: len(table.header)])
    return [
        at for at, cell in cells if parse_stamp(cell) and not re.fullmatch(r"[\d.,]{1,9}", cell)
    ]


def utc_and_local(table: Table, at: int) -> tuple[int, int] | None:
    """If the file gives the times of that column both ways: the two columns."""
    header = table.header
    timed = [each for each in time_columns(table) if ":" in table.first_row[each]]
    zones = {each: zone_said(header[each]) for each in timed}
    pairs = [
        (utc, local)
        for utc in timed
        for local in timed
        if zones[utc] is UTC and zones[local] is not UTC and at in (utc, local)
        if {says_end(header[utc]), says_end(header[local])} != {True, False}
        if _are_twins(column_key(header[utc]), column_key(header[local]))
    ]
    return pairs[0] if pairs else None


def _are_twins(utc: str, local: str) -> bool:
    return bool(_LOCAL.fullmatch(local) or re.fullmatch(_UTC.sub("[a-z]{0,4}", utc), local))
