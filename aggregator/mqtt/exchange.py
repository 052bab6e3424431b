"""The aggregator's round over MQTT: signals out, sums in."""

import queue
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from aggregator.fleet.folder import FleetFolder
from aggregator.mqtt.connection import Address, Connection
from aggregator.tally.rounds import CohortSum
from aggregator.tally.unmasking import Unmasker
from shared import topics
from shared.wire import Signal


class Exchange:
    def __init__(self, fleet: FleetFolder, addresses: Sequence[Address]) -> None:
        self.unmasker = Unmasker(fleet.signer, fleet.secret)
        self.on_regulation: Callable[[bytes, bool], None] = lambda message, retained: None
        self._fleet = fleet
        self._waiting: set[int] = set()
        self._inbox = queue.Queue[tuple[str, bytes, bool]](maxsize=1024)
        self.sizes = self.refresh()
        self.connection = Connection(
            addresses,
            fleet.tls_files,
            [topics.cohort_sum("+"), topics.REGULATION],
            self._on_message,
        )

    def refresh(self) -> dict[int, int]:
        """Read the roster again. Returns the size of each cohort that has anyone in it."""
        cohorts = self._fleet.cohorts()
        for cohort, (key, devices) in cohorts.items():
            self.unmasker.set_cohort(cohort, key, devices)
        self.sizes = {key: len(cohort.devices) for key, cohort in cohorts.items() if cohort.devices}
        return self.sizes

    def broadcast(self, signals: Sequence[Signal]) -> None:
        self._waiting = {signal.cohort for signal in signals}
        for signal in signals:
            self.connection.publish(topics.signal(signal.cohort), self.unmasker.sign(signal))

    def gather(self, seconds: float) -> list[CohortSum]:
        """The sums that arrive in time. Returns as soon as all have."""
        deadline = time.monotonic() + seconds
        answers = []
        with suppress(queue.Empty):
            while self._waiting and (left_s := deadline - time.monotonic()) > 0:
                topic, message, retained = self._inbox.get(timeout=left_s)
                level = topic.split("/")[2]
                cohort = int(level) if level.isdecimal() and len(level) < 6 else 0
                if answer := self.unmasker.unmask(cohort, message, retained):
                    self._waiting.discard(cohort)
                    answers.append(answer)
        return answers

    def close(self) -> None:
        self.connection.close()

    def _on_message(self, topic: str, message: bytes, retained: bool) -> None:
        if topic == topics.REGULATION:
            self.on_regulation(message, retained)
            return
        try:
            self._inbox.put_nowait((topic, message, retained))
        except queue.Full:
            self.unmasker.refused["sum flood"] += 1
