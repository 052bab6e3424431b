"""What is wrong just now. Each alert lasts until its cause is gone."""

import logging
import threading
from typing import NamedTuple

from aggregator.models.clock import Clock

_log = logging.getLogger(__name__)
_MOST_ALERTS = 100


class Alert(NamedTuple):
    since_s: int
    text: str


class Alerts:
    def __init__(self, clock: Clock, logged: bool = True) -> None:
        self._clock, self._logged = clock, logged
        self._active: dict[str, Alert] = {}
        self._lock = threading.Lock()

    def set(self, key: str, text: str | None) -> None:
        """Raise or reword an alert, or with no text, end it."""
        if not (text or key in self._active):
            return
        with self._lock:
            known = self._active.get(key)
            if text and (known or len(self._active) < _MOST_ALERTS):
                self._active[key] = Alert(
                    known.since_s if known else int(self._clock.now_s()), text
                )
                if self._logged and not known:
                    _log.warning("alert", extra={"fields": {"alert": key, "text": text}})
            elif known:
                del self._active[key]
                _log.info("alert ended", extra={"fields": {"alert": key}})

    def active(self) -> dict[str, Alert]:
        with self._lock:
            return dict(self._active)
