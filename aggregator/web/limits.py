"""The limits of size and rate on requests."""

import threading
import time
from collections import OrderedDict
from math import ceil

from werkzeug.exceptions import TooManyRequests

MOST_BODY_BYTES = 64 * 1024
MOST_FILE_BYTES = 32 * 1024 * 1024
_MOST_CLIENTS = 10_000


class Rate:
    """A bucket for each client, which holds `burst` requests and refills at `per_minute`."""

    def __init__(self, what: str, per_minute: int, burst: int) -> None:
        self._what, self._per_minute, self._burst = what, per_minute, burst
        self._buckets = OrderedDict[str, tuple[float, float]]()
        self._lock = threading.Lock()

    def spend(self, client: str, cost: int = 1) -> None:
        """A cost of -1 gives back a request that turned out to be harmless."""
        with self._lock:
            now_s = time.monotonic()
            left, then_s = self._buckets.pop(client, (self._burst, now_s))
            left = min(self._burst, left + (now_s - then_s) * self._per_minute / 60)
            self._buckets[client] = left - cost if left >= cost else left, now_s
            if len(self._buckets) > _MOST_CLIENTS:
                self._buckets.popitem(last=False)
        if left < cost:
            wait_s = ceil((cost - left) * 60 / self._per_minute)
            raise TooManyRequests(
                f"The limit is {self._per_minute:,} {self._what} a minute. Wait {wait_s} s.",
                retry_after=wait_s,
            )
