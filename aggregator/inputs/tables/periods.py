"""ISO 8601 intervals, such as `2024-07-15T05:00Z/PT2H`, as the times that they cover."""

import re
from datetime import datetime, timedelta

SECOND, HOUR = timedelta(seconds=1), timedelta(hours=1)
MOST_STEPS = 9000
"""Of one interval: a year of hours."""

_DURATION = re.compile(
    r"P(?=.*\d)(?:(?P<weeks>\d{1,3})W)?(?:(?P<days>\d{1,4})D)?"
    r"(?:T(?:(?P<hours>\d{1,5})H)?(?:(?P<minutes>\d{1,6})M)?(?:(?P<seconds>\d{1,7})S)?)?",
    re.ASCII,
)
_MOMENT = r"(?:19|20)\d\d-?\d\d-?\d\d[T ][-+\d:.Z]{2,24}"
_PERIOD = re.compile(f"({_MOMENT}|P\\w+)/({_MOMENT}|P\\w+)", re.ASCII)


def parse_period(text: str) -> tuple[datetime, timedelta] | None:
    """Its start and its length, from a start and an end or from either with a duration."""
    if not (parts := _PERIOD.fullmatch(text.upper())):
        return None
    first, second = parts.groups()
    try:
        if length := _duration(first):
            return datetime.fromisoformat(second) - length, length
        start = datetime.fromisoformat(first)
        length = _duration(second) or datetime.fromisoformat(second) - start
    except (ValueError, TypeError):
        return None
    if length > 2 * SECOND and (length + SECOND).seconds % 60 == 0:
        length += SECOND  # It ends at its last second, or starts a second late.
    length -= timedelta(microseconds=length.microseconds)
    return (start, length) if length > timedelta() else None


def starts_within(start: datetime, length: timedelta, step: timedelta = HOUR) -> list[datetime]:
    return [start + step * at for at in range(min(max(length // step, 1), MOST_STEPS))]


def _duration(text: str) -> timedelta | None:
    parts = _DURATION.fullmatch(text)
    return timedelta(**{k: int(v or 0) for k, v in parts.groupdict().items()}) if parts else None
