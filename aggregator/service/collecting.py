"""A collector on the network: it closes a round when all have answered, or at half time."""

import logging
import threading
import time
from collections.abc import Callable

from aggregator.errors import InputError
from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.service.connection import Connection
from shared import topics

_log = logging.getLogger(__name__)


def _half(round_s: int) -> float:
    return round_s / 2


class CollectorService:
    def __init__(
        self,
        folder: CollectorFolder,
        address: tuple[str, int],
        clock: Callable[[], float] = time.time,
        patience_s: Callable[[int], float] = _half,
    ) -> None:
        """`patience_s` gives the real seconds to wait in a round of a given length."""
        self.collector = folder.collector()
        self._folder, self._clock, self._patience_s = folder, clock, patience_s
        self._roster_version = folder.roster_path.stat().st_mtime_ns
        self._started_s = clock()
        self._signal_topic = topics.signal(folder.cohort)
        self._changed = threading.Condition()
        self._deadline = 0.0
        self._closed = False
        subscriptions = [self._signal_topic, topics.report(folder.cohort, "+")]
        with self._changed:
            self.connection = Connection(address, folder.tls_files, subscriptions, self._on_message)
        threading.Thread(target=self._keep_deadlines, daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self.connection.close()

    def _on_message(self, topic: str, message: bytes, retained: bool) -> None:
        collector = self.collector
        with self._changed:
            if topic == self._signal_topic:
                now_s = self._clock()
                self._follow_roster()
                opened = collector.open(message, retained, int(now_s), int(now_s - self._started_s))
                if opened and collector.signal:
                    self._deadline = time.monotonic() + self._patience_s(collector.signal.round_s)
                    self._changed.notify()
            else:
                collector.add(topic.rpartition("/")[2], message, retained)
            if collector.complete:
                self._release()

    def _keep_deadlines(self) -> None:
        with self._changed:
            while not self._closed:
                left_s = self._deadline - time.monotonic()
                if left_s <= 0:
                    self._release()
                self._changed.wait(left_s if left_s > 0 else None)

    def _release(self) -> None:
        if total := self.collector.release():
            self.connection.publish(topics.cohort_sum(self._folder.cohort), total)

    def _follow_roster(self) -> None:
        try:
            version = self._folder.roster_path.stat().st_mtime_ns
            if version != self._roster_version:
                self._roster_version = version
                self.collector.set_roster(self._folder.roster())
        except (OSError, InputError) as error:
            _log.warning("keeping the last good roster: %s", error)
