"""The spellings of one date, one time of day, or both together."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from aggregator.inputs.tables.periods import parse_period
from aggregator.inputs.tables.table import fold
from aggregator.inputs.tables.zones import parse_offset

DAY_S = 86_400
HOUR_S = 3600
LEAST_HOURS = 23
"""Of a day."""

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(
        re.findall(
            r"\w+",
            "january february march april may june july august september october november december",
        ),
        1,
    )
    for length in (3, 4, 9)
}
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?|[a-z]{3})\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?=$|[t ])",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4}|\d\d)",
        r"(?P<first>\d\d?)/(?P<second>\d\d?)/(?P<year>\d{4}|\d\d)",
        r"(?P<first>\d\d?)-(?P<second>\d\d?)-(?P<year>\d{4})",
        r"(?P<day>\d\d?)(st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,9})[-/ .,]*(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})[-/ .]*(?P<day>\d\d?)(st|nd|rd|th)?[-/ ,]+(?P<year>\d{4})",
    )
]
_COMPACT = re.compile(r"((?:19[5-9]|20\d)\d[01]\d[0-3]\d)[:_-]?((?:\d\d){1,3})", re.ASCII)
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?\(?(?P<offset>[-+a-z][^()]*)?\)?",
    re.ASCII,
)
_CLOCK_RANGE = re.compile(r"((\d\d?)(?::\d\d)?) ?[-–] ?(\d\d?)(?::\d\d)?", re.ASCII)


class Day(NamedTuple):
    year: int
    month: int
    day: int
    either_order: bool = False
    """True for 01/02/2024, whose first field is held as the month until the file is judged."""

    def swapped(self) -> "Day":
        return self._replace(month=self.day, day=self.month) if self.either_order else self

    def midnight_s(self) -> int | None:
        """Seconds from 1970 by the wall clock, or None if there is no such date."""
        try:
            ordinal = date(self.year, self.month, self.day).toordinal()
        except (ValueError, OverflowError):
            return None
        return (ordinal - _EPOCH) * DAY_S if 1900 <= self.year <= 2200 else None


class Clock(NamedTuple):
    seconds: float
    offset_s: int | None = None


def full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 60 else 2000)


def parse_stamp(cell: str) -> tuple[Day, Clock] | None:
    """A date with or without a time. Of a range, its start."""
    text = fold(cell[:100])
    if "/" in text and (period := parse_period(text)):
        text = fold(period[0].isoformat())
    if compact := _COMPACT.fullmatch(text):
        text = f"{compact[1]} {compact[2]}"
    if re.fullmatch(r"\d{5}([.,]\d+)?|\d{9,10}(\.0*)?|\d{13}", text, re.ASCII):
        return _from_count(text.replace(",", "."))
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    for pattern in _DATES:
        if written := pattern.match(text):
            day = _day(pattern, written[0])
            rest = text[written.end() :]
            if rest and rest[0] not in "t ,_:":
                return None
            # After ISO 8601's T, 04:00-05:00 is a time and its offset.
            iso = rest.startswith("t")
            rest = re.split(r" [-–] ", rest.lstrip("at ,_:-"))[0]
            clock = parse_clock(rest, ranges=not iso) if rest else Clock(0)
            return (day, clock) if day and clock and clock.seconds <= DAY_S else None
    return None


@lru_cache(maxsize=4096)
def parse_clock(cell: str, ranges: bool = True) -> Clock | None:
    """A time of day up to 25:00, with its offset if it has one. Of a range, its start."""
    text = " ".join(fold(cell[:100]).split())
    # Only its length tells the range 04:00-05:00 from a time with an offset.
    if (
        ranges
        and (span := _CLOCK_RANGE.fullmatch(text))
        and (int(span[3]) - int(span[2])) % 24 <= 2
    ):
        text = span[1]
    clock = _CLOCK.fullmatch(text)
    if not clock:
        return None
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    offset_s = parse_offset(clock["offset"]) if clock["offset"] else None
    if hour > 25 or minute > 59 or second >= 60 or (clock["offset"] and offset_s is None):
        return None
    return Clock(hour * HOUR_S + minute * 60 + second, offset_s)


@lru_cache(maxsize=4096)
def _day(pattern: re.Pattern[str], text: str) -> Day | None:
    written = pattern.match(text)
    fields = written.groupdict() if written else {}
    year = full_year(int(fields["year"]))
    if "first" in fields:
        return Day(year, int(fields["first"]), int(fields["second"]), either_order=True)
    month = int(fields["month"]) if fields["month"].isdigit() else _MONTHS.get(fields["month"])
    return None if month is None else Day(year, month, int(fields["day"]))


def _from_count(text: str) -> tuple[Day, Clock] | None:
    """A spreadsheet's days since 1899, or Unix time in seconds or milliseconds."""
    count = float(text)
    if count < 1e5:
        # Five decimals of a day cannot hold a second, and mean a whole minute.
        precision_s = 60 if len(text) <= 11 else 1
        days, seconds = divmod(round(count * DAY_S / precision_s) * precision_s, DAY_S)
        day, clock = date.fromordinal(_SPREADSHEET_EPOCH + days), Clock(seconds)
    else:
        unix_s = int(count if count < 1e10 else count / 1000)
        # Past 2031 Unix time looks like 2024013100, a date and an hour.
        if unix_s >= 1.95e9:
            return None
        day, clock = date.fromordinal(_EPOCH + unix_s // DAY_S), Clock(unix_s % DAY_S, 0)
    return (Day(day.year, day.month, day.day), clock) if day.year >= 1960 else None
