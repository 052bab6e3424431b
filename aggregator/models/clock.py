"""The service's time. The lab puts a faster clock in its place."""

import threading
import time


class Clock:
    def now_s(self) -> float:
        """Unix time, which may be stepped."""
        return time.time()

    def steady_s(self) -> float:
        """Seconds from some start, which never step."""
        return time.monotonic()

    def real_s(self, seconds: float) -> float:
        """How long so many of this clock's seconds really take."""
        return seconds

    def pause(self, real_s: float, unless: threading.Event) -> bool:
        """How a service's threads wait between their turns. True if the event is set."""
        return unless.wait(real_s)
