"""A simulated `time` with the ESP32's habits: the year-2000 epoch, and ticks that wrap at 2^30."""

import time as host

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

EPOCH_S = 946_684_800
_PERIOD = 1 << 30


class Clock:
    def __init__(self, ticks_ms: int = 0) -> None:
        self.elapsed_ms = 0
        self.on_sleep: Callable[[int], None] = self.advance
        self._first_ticks_ms = ticks_ms
        self._rtc_ms = 0

    def advance(self, elapsed_ms: int) -> None:
        self.elapsed_ms += elapsed_ms
        self._rtc_ms += elapsed_ms

    def set(self, moment: tuple[int, ...]) -> None:
        """As `RTC.datetime` does."""
        year, month, day, _, hour, minute, second, _ = moment
        # Count from March, so that a leap day comes last.
        year, month = divmod(12 * (year - 2000) + month - 3, 12)
        days = 365 * year + year // 4 - year // 100 + (153 * month + 2) // 5 + day + 59
        self._rtc_ms = 1000 * (86400 * days + 3600 * hour + 60 * minute + second)

    def sleep_ms(self, duration_ms: int) -> None:
        self.on_sleep(duration_ms)

    def ticks_ms(self) -> int:
        return (self._first_ticks_ms + self.elapsed_ms) % _PERIOD

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + _PERIOD // 2) % _PERIOD - _PERIOD // 2

    def time(self) -> int:
        return self._rtc_ms // 1000

    def gmtime(self, time_s: int) -> tuple[int, ...]:
        return tuple(host.gmtime(time_s + EPOCH_S))[:8]
