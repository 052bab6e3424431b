"""The service's work beside the rounds. Each job has a thread, so that none can hold up another."""

import logging
import threading
import time
from collections.abc import Callable

from aggregator.errors import RunError
from aggregator.models.clock import Clock
from aggregator.service.alerts import Alerts

_log = logging.getLogger(__name__)
_STUCK_S = 1800
"""In real seconds. The longest job, a backup of a very large fleet, takes minutes."""


class Workers:
    def __init__(self, clock: Clock, alerts: Alerts, stopping: threading.Event) -> None:
        self.threads: dict[str, threading.Thread] = {}
        self._clock, self._alerts, self._stopping = clock, alerts, stopping
        self._begun_s: dict[str, float] = {}

    def start(self, name: str, job: Callable[[], object], pause_s: float = 1) -> None:
        self.threads[name] = threading.Thread(
            None, self._repeat, name, (name, job, pause_s), daemon=True
        )
        self.threads[name].start()

    def warn_of_stuck_jobs(self) -> None:
        now_s, text = (
            time.monotonic(),
            "The service's {} has been stuck for half an hour. Restart it.",
        )
        stuck = (
            name for name, begun_s in dict(self._begun_s).items() if now_s - begun_s > _STUCK_S
        )
        self._alerts.set_all("stuck ", {name: text.format(name) for name in stuck})

    def join(self, seconds: float) -> None:
        """After `stopping` is set. A job that is waiting on the network is left behind."""
        deadline = time.monotonic() + seconds
        for thread in list(self.threads.values()):
            thread.join(max(deadline - time.monotonic(), 0))

    def _repeat(self, name: str, job: Callable[[], object], pause_s: float) -> None:
        key = f"failed {name}"
        while True:
            self._begun_s[name] = time.monotonic()
            try:
                job()
                self._alerts.set(key, None)
            except Exception as error:
                if not isinstance(error, RunError | OSError) and key not in self._alerts.active():
                    _log.exception("a job failed", extra={"fields": {"job": name}})
                self._alerts.set(key, f"The service's {name} failed, and is tried again: {error}")
            del self._begun_s[name]
            if self._clock.pause(pause_s, self._stopping):
                return
