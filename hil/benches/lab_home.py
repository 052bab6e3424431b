"""The shipped firmware on a board whose sensor, relays and clock are the bench's.

This file runs on both interpreters. Run as a script on MicroPython, it takes the bench's orders on
stdin and answers each on stdout.
"""

import json
import struct
import sys
import time

from device.control.state import Thermostat
from device.credentials import Credentials
from device.firmware import Firmware
from device.net.mqtt import ONLINE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.net.mqtt import Stream

# Of fixed size, because MicroPython reads a line with a system call for each byte.
ORDER, ORDER_BYTES = ">BIHd", 15
"""What to do, the time or the round, seconds elapsed or to wait, and the reading."""
STEP, AWAIT = 1, 2
ANSWER, ANSWER_BYTES = ">BbB", 3
"""A zero, which no traceback begins with; what is running; whether it was done in time."""


class LabHome:
    """Control runs on bench time. The network runs on real time, as the broker does."""

    def __init__(
        self,
        settings: dict[str, float],
        credentials: Credentials,
        connect: "Callable[[], Stream | None]",
    ) -> None:
        thermostat = Thermostat()
        for name, value in settings.items():
            setattr(thermostat, name, value)
        self.firmware = Firmware(self, thermostat)
        self.firmware.join(credentials, connect)
        # The board was powered up a minute before the bench's first step.
        self.firmware.uptime_s = 60
        self.running = self.clock_s = 0
        self._reading_c = 0.0
        self._polled_ms = time.time_ns() // 1_000_000

    def read_c(self) -> float:
        return self._reading_c

    def set_relays(self, running: int) -> None:
        self.running = running

    def time_s(self) -> int:
        return self.clock_s

    def step(self, time_s: int, elapsed_s: int, reading_c: float) -> None:
        self.clock_s, self._reading_c = time_s, reading_c
        self.firmware.control(1000 * elapsed_s)
        # On a board there is idle time for this between steps.
        while self.firmware.member.work():
            pass

    def disconnect(self) -> None:
        if self.firmware.client:
            self.firmware.client.close("the bench cut the link")

    def poll(self, number: int) -> bool:
        """Whether it has answered round `number`, or for round 0, whether it is online."""
        now_ms = time.time_ns() // 1_000_000
        self.firmware.communicate(max(0, now_ms - self._polled_ms))
        self._polled_ms = now_ms
        client, signal = self.firmware.client, self.firmware.member.signal
        if not (client and client.state == ONLINE and client.flushed()):
            return False
        return number == 0 or (signal is not None and signal.round == number)


def _serve(folder: str, settings: dict[str, float]) -> None:
    secure: Any = __import__("device.net.secure").net.secure
    credentials = Credentials(folder)
    context, host = secure.tls_context(credentials), credentials.host
    home = LabHome(
        settings, credentials, lambda: secure.SecureStream(context, host, host, credentials.port)
    )
    while len(order := sys.stdin.buffer.read(ORDER_BYTES)) == ORDER_BYTES:
        kind, time_s, seconds, reading_c = struct.unpack(ORDER, order)
        done = True
        if kind == STEP:
            home.step(time_s, seconds, reading_c)
        else:
            deadline_s = time.time() + seconds
            while not (done := home.poll(time_s)) and time.time() < deadline_s:
                time.sleep(0.002)
        sys.stdout.buffer.write(struct.pack(ANSWER, 0, home.running, done))


if __name__ == "__main__":
    _serve(sys.argv[1], json.loads(sys.argv[2]))
