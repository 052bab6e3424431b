"""Time zones: by name, by offset, or as the offsets in a file's own rows describe one."""

import re
from bisect import bisect_right
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.tables.table import fold, quote
from aggregator.models.series import Floats

YEARS = range(2000, 2101)
"""Of a time that is typed."""
_EPOCH = datetime(1970, 1, 1)
_ABBREVIATIONS_H = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?)(?::?([0-5]\d))?(?::00)?", re.ASCII)


def parse_offset(text: str) -> int | None:
    """Seconds east of UTC, from `Z`, `-06:00`, `+0100`, `UTC-6` or `CDT`."""
    text = fold(text)
    if text in _ABBREVIATIONS_H:
        return _ABBREVIATIONS_H[text] * 3600
    offset = _OFFSET.fullmatch(text)
    if not offset or int(offset[2]) > 14:
        return None
    return (int(offset[2]) * 3600 + int(offset[3] or 0) * 60) * (-1 if offset[1] == "-" else 1)


def find_zone(text: str) -> tzinfo | None:
    """A zone by its IANA name, in any letter case, or by its offset."""
    # As the name of a zone, unlike after a time, CET includes its summer time.
    text = re.sub(r"^([cew]et)/[cew]est$", r"\1", fold(text))
    if text not in ("cet", "eet", "wet") and (offset_s := parse_offset(text)) is not None:
        return fixed_zone(offset_s)
    name = _zone_names().get(text.replace(" ", "_"))
    return ZoneInfo(name) if name else None


def parse_zone(text: str | None, flag: str = "--timezone") -> tzinfo | None:
    """The zone that a user gave with `flag`, if any."""
    if text is None:
        return None
    if zone := find_zone(text):
        return zone
    raise InputError(
        f"{flag} {quote(text)} is not a time zone. "
        "Give a name such as America/Chicago, or an offset such as UTC-06:00."
    )


def parse_instant(key: str, text: object, zone: tzinfo) -> int:
    """A time that a user has typed for `key`, in ISO 8601. Without an offset it is in that zone."""
    try:
        moment = datetime.fromisoformat(text) if isinstance(text, str) else datetime.min
    except ValueError:
        moment = datetime.min
    if moment.year not in YEARS:
        raise InputError(f"{key}: give a time such as 2026-07-01T14:00-05:00.")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.timestamp() != moment.replace(fold=1).timestamp():
            raise InputError(f"{key}: the clocks change then. Give another time, or its offset.")
    return int(moment.timestamp())


def fixed_zone(offset_s: float) -> tzinfo:
    return timezone(timedelta(seconds=offset_s)) if offset_s else UTC


def standard_time(zone: tzinfo, year: int) -> tzinfo:
    """The zone as it would be if it had no summer time."""
    return fixed_zone(min(offset_at(zone, datetime(year, month, 1)) for month in (1, 7)))


def offset_at(zone: tzinfo, wall: datetime) -> float:
    return (zone.utcoffset(wall) or timedelta()).total_seconds()


def wall_clock(wall_s: float) -> datetime:
    return _EPOCH + timedelta(seconds=wall_s)


def day_length_h(zone: tzinfo, midnight_s: float) -> float:
    """Of the day that begins then by the wall clock."""
    morning_s, night_s = (offset_at(zone, wall_clock(midnight_s + by_s)) for by_s in (0, 86_400))
    return 24 + (morning_s - night_s) / 3600


def day_span(day: date, days: int, zone: tzinfo) -> tuple[int, int]:
    """The Unix times at which local days begin and end."""
    if not (1900 <= day.year <= 2200 and 1 <= days <= 3660):
        raise InputError(
            f"{days} days from {day} are out of range. "
            "Give a --day from 1900 to 2200, and 1 to 3,660 days."
        )
    start = datetime.combine(day, time(), zone)
    return int(start.timestamp()), int((start + timedelta(days)).timestamp())


def show_time(time_s: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time_s, zone).isoformat(timespec="minutes")


def zone_of_offsets(time_s: Floats, offset_s: Floats) -> tzinfo | None:
    """The zone whose offsets these are, in time order, or None if no one place would have them."""
    if np.ptp(offset_s) == 0:
        return fixed_zone(offset_s[0])
    changes = np.flatnonzero(np.diff(offset_s)) + 1
    if np.ptp(offset_s) > 3600 or np.any(np.diff(time_s[changes]) < 7 * 86_400):
        return None
    return _ObservedZone(time_s[changes].tolist(), offset_s[np.r_[0, changes]].tolist())


class _ObservedZone(tzinfo):
    """A zone with no name, whose clocks change where a file's offsets do."""

    def __init__(self, changes_s: list[float], offsets_s: list[float]) -> None:
        self._changes_s = changes_s
        self._offsets_s = offsets_s

    def __getinitargs__(self) -> tuple[list[float], list[float]]:
        return self._changes_s, self._offsets_s

    def __str__(self) -> str:
        return " and ".join(str(fixed_zone(offset_s)) for offset_s in sorted(set(self._offsets_s)))

    def utcoffset(self, wall: datetime | None) -> timedelta | None:
        if wall is None:
            return None
        # PEP 495: where a wall time is repeated or skipped, fold 0 takes the earlier offset.
        pick = min if wall.fold else max
        walls_s = [
            change_s + pick(self._offsets_s[index : index + 2])
            for index, change_s in enumerate(self._changes_s)
        ]
        return timedelta(seconds=self._offsets_s[bisect_right(walls_s, _seconds(wall))])

    def fromutc(self, moment: datetime) -> datetime:
        offset = timedelta(seconds=self._offsets_s[bisect_right(self._changes_s, _seconds(moment))])
        wall = moment + offset
        return wall if self.utcoffset(wall) == offset else wall.replace(fold=1)

    def dst(self, wall: datetime | None) -> None:
        return None

    def tzname(self, wall: datetime | None) -> str:
        return str(self if wall is None else fixed_zone(offset_at(self, wall)))


def _seconds(moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


@cache
def _zone_names() -> dict[str, str]:
    # `localtime` is whatever this computer is set to.
    return {name.casefold(): name for name in available_timezones() - {"localtime"}}
