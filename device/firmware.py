"""The thermostat as a whole: control first, and the network with whatever time is left."""

import os

from device.control.rules import advance, decide
from device.control.state import Thermostat
from device.credentials import Credentials
from device.member import Member
from device.net.mqtt import Client
from shared import topics
from shared.version import FIRMWARE
from shared.wire import HELLO, VERSION, Refused

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Protocol

    from device.net.mqtt import Stream

    class Board(Protocol):
        def read_c(self) -> float:
            """A new reading, or NaN."""

        def set_relays(self, running: int) -> None: ...

        def time_s(self) -> int:
            """Unix time, or 0 until the clock is set."""


class Firmware:
    def __init__(self, board: "Board", thermostat: Thermostat) -> None:
        self.thermostat = thermostat
        self.refused: dict[str, int] = {}
        """How many signals were refused, by reason."""
        self.client: Client | None = None
        self.hold_ms = 0
        """How long after a signal its report leaves. The time that it takes to work one out
        depends on the home's state, so on a board they all wait alike."""
        self.drive: Any = None
        """`stages.drive`, where there are stages."""
        self.report = b""
        self.held_ms = 0
        self._board = board
        self.uptime_s = self._uptime_ms = 0

    def join(self, credentials: Credentials, connect: "Callable[[], Stream | None]") -> None:
        """Until this is called it is an ordinary thermostat."""
        self.member = Member(self.thermostat, credentials, os.urandom)
        self.client = Client(connect, topics.signal(credentials.cohort), os.urandom)
        self._topic = topics.report(credentials.cohort, credentials.device)
        self._hello_topic = topics.hello(credentials.cohort, credentials.device)
        self._device, self._hello_hour = credentials.device, 0

    def control(self, elapsed_ms: int) -> None:
        seconds, self._uptime_ms = divmod(self._uptime_ms + elapsed_ms, 1000)
        self.uptime_s += seconds
        reading_c, elapsed_s = self._board.read_c(), elapsed_ms / 1000
        advance(self.thermostat, reading_c, elapsed_s)
        if self.client:
            self.member.observe(reading_c + self.thermostat.sensor_offset_c, elapsed_s)
        decide(self.thermostat)
        if self.drive:
            self.drive(self.thermostat, elapsed_s)
        self._board.set_relays(self.thermostat.running)

    def communicate(self, elapsed_ms: int) -> None:
        """Handle at most one signal. Returns at once whatever the network does."""
        if not self.client:
            return
        if self.held_ms > 0:
            # A signal taken now would be answered later by the time that the last one took.
            self.held_ms -= elapsed_ms
            self._release(self.client)
            return
        message = self.client.poll(elapsed_ms)
        if not message:
            return
        try:
            report = self.member.answer(message[0], message[1], self._board.time_s(), self.uptime_s)
        except Refused as refusal:
            self.refused[refusal.args[0]] = self.refused.get(refusal.args[0], 0) + 1
            return
        self._board.set_relays(self.thermostat.running)
        signal = self.member.signal
        self.report, self.held_ms = (
            report,
            min(self.hold_ms, 250 * signal.round_s if signal else 0),
        )
        self._release(self.client)

    def tell(self, message: bytes) -> None:
        """Send the aggregator a hello, or an update's progress."""
        if self.client:
            self.client.publish(self._hello_topic, message)

    def _release(self, client: Client) -> None:
        if self.report and self.held_ms <= 0:
            client.publish(self._topic, self.report)
            self.report = b""
            self._say_hello()

    def _say_hello(self) -> None:
        """After the first report and then hourly. Its number keeps it out of step with others."""
        signal = self.member.signal
        hour = (signal.round // 60 + self._device % 60) // 60 if signal else 0
        if hour != self._hello_hour:
            self._hello_hour = hour
            self.tell(bytes((VERSION, HELLO) + FIRMWARE))
