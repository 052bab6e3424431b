"""Which enrolled devices are really there: the hour in which each was last heard, and no more."""

import threading
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shared.wire import HELLO, MAX_MESSAGE_BYTES, Refused, check_head

HOUR_S = 3600
PRESENT_S = 24 * HOUR_S
"""A home that is silent for less than this is taken to be offline, and still to draw power."""
_HELLO_BYTES = 5


class Sighting(NamedTuple):
    device: int
    seen_s: int
    firmware: str | None
    """None if it has not given it lately."""


class _Cohort:
    def __init__(self, seen_s: Mapping[int, int]) -> None:
        self.devices = np.array(sorted(seen_s), np.int64)
        self.seen_s = np.array([seen_s[each] for each in self.devices.tolist()], np.int64)
        self.answered_s = int(self.seen_s.max(initial=0))
        self.turnout = 0

    def rows_of(self, devices: NDArray[np.int64]) -> NDArray[np.intp]:
        """Of those that are enrolled."""
        rows = self.devices.searchsorted(devices)
        inside = rows < len(self.devices)
        return np.asarray(rows[inside][self.devices[rows[inside]] == devices[inside]])


class Attendance:
    def __init__(self) -> None:
        self._cohorts: dict[int, _Cohort] = {}
        self._unsaved: dict[int, int] = {}
        self._firmware: dict[int, str] = {}
        self._lock = threading.Lock()

    def set_roster(self, cohort: int, seen_s: Mapping[int, int]) -> None:
        """Its devices, each with the hour in which the store last saw it, or 0 for never."""
        new = _Cohort(seen_s)
        with self._lock:
            if old := self._cohorts.get(cohort):
                _, rows, old_rows = np.intersect1d(new.devices, old.devices, True, True)
                new.seen_s[rows], new.answered_s = old.seen_s[old_rows], old.answered_s
            self._cohorts[cohort] = new

    def note_sum(self, cohort: int, members: NDArray[np.int64], turnout: int, time_s: int) -> None:
        """A collector's answer. Below the quorum it lists no members."""
        with self._lock:
            if known := self._cohorts.get(cohort):
                known.answered_s, known.turnout = time_s, turnout
                self._mark(known, known.rows_of(members), time_s)

    def note_hello(self, cohort: int, device: int, message: bytes, time_s: int) -> None:
        """Raises `Refused`. Later firmware may add to the message's end."""
        check_head(message, HELLO, _HELLO_BYTES, MAX_MESSAGE_BYTES)
        with self._lock:
            known = self._cohorts.get(cohort)
            if not (known and len(rows := known.rows_of(np.array([device], np.int64)))):
                raise Refused("not enrolled")
            self._mark(known, rows, time_s)
            self._unsaved[device] = int(known.seen_s[rows[0]])
            self._firmware[device] = ".".join(map(str, message[2:_HELLO_BYTES]))

    def present(self) -> dict[int, int]:
        """How many homes each cohort really has.

        The day is counted back from the collector's last answer, so its homes still count while it
        or the service is away.
        """
        with self._lock:
            return {
                cohort: max(
                    int((known.seen_s > max(known.answered_s - PRESENT_S - HOUR_S, 0)).sum()),
                    min(known.turnout, len(known.devices)),
                )
                for cohort, known in self._cohorts.items()
            }

    def take_unsaved(self) -> list[Sighting]:
        with self._lock:
            unsaved, firmware = self._unsaved, self._firmware
            self._unsaved, self._firmware = {}, {}
        return [Sighting(device, at_s, firmware.get(device)) for device, at_s in unsaved.items()]

    def _mark(self, known: _Cohort, rows: NDArray[np.intp], time_s: int) -> None:
        hour_s = time_s // HOUR_S * HOUR_S
        rows = rows[known.seen_s[rows] != hour_s]
        known.seen_s[rows] = hour_s
        self._unsaved.update(dict.fromkeys(known.devices[rows].tolist(), hour_s))
