"""A collector on the network: it closes a round when all have answered, or at half time."""

import logging
import threading
import time
from collections.abc import Sequence

from aggregator.errors import InputError
from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.models.clock import Clock
from aggregator.mqtt.connection import Address, Connection
from shared import topics

_log = logging.getLogger(__name__)


class CollectorService:
    def __init__(
        self,
        folder: CollectorFolder,
        addresses: Sequence[Address],
        clock: Clock,
    ) -> None:
        self.collector = folder.collector()
        self._folder, self._clock = folder, clock
        self._roster_version = folder.roster_path.stat().st_mtime_ns
        self._started_s = clock.steady_s()
        self._signal_topic = topics.signal(folder.cohort)
        self._changed = threading.Condition()
        self._deadline = 0.0
        self._expected = (0, 0)
        self._closed = False
        subscriptions = [self._signal_topic, topics.report(folder.cohort, "+")]
        with self._changed:
            self.connection = Connection(
                addresses, folder.tls_files, subscriptions, self._on_message
            )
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
                now_s, uptime_s = self._clock.now_s(), self._clock.steady_s() - self._started_s
                self._follow_roster()
                opened = collector.open(message, retained, int(now_s), int(uptime_s))
                if opened and collector.signal:
                    self._deadline = time.monotonic() + self._clock.real_s(
                        collector.signal.round_s / 2
                    )
                    self._changed.notify()
            else:
                collector.add(topic.rpartition("/")[2], message, retained)
            self._release_if_complete()

    def expect(self, number: int, turnout: int) -> None:
        """For the lab, which knows how many have answered: wait for no more in this round."""
        with self._changed:
            self._expected = number, turnout
            self._release_if_complete()

    def _release_if_complete(self) -> None:
        signal, turnout = self.collector.signal, self.collector.turnout
        if self.collector.complete or (signal and (signal.round, turnout) == self._expected):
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
