"""What is wrong just now. Each alert lasts until its cause is gone."""

import logging
import threading
from collections.abc import Mapping
from typing import NamedTuple

from aggregator.models.clock import Clock

_log = logging.getLogger(__name__)
_MOST_ALIKE = 100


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
            # A folder of bad files must not crowd out an alert of another kind.
            alike = sum(each.split()[0] == key.split()[0] for each in self._active)
            if text and (known or alike < _MOST_ALIKE):
                self._active[key] = Alert(
                    known.since_s if known else int(self._clock.now_s()), text
                )
                if self._logged and not known:
                    _log.warning("alert", extra={"fields": {"alert": key, "text": text}})
            elif known:
                del self._active[key]
                _log.info("alert ended", extra={"fields": {"alert": key}})

    def set_all(self, prefix: str, texts: Mapping[str, str]) -> None:
        """Set the alerts whose keys begin so, by the rest of their keys. The others of them end."""
        ended = (key.removeprefix(prefix) for key in self.active() if key.startswith(prefix))
        for name, text in (dict.fromkeys(ended) | dict(texts)).items():
            self.set(prefix + name, text)

    def active(self) -> dict[str, Alert]:
        with self._lock:
            return dict(self._active)
