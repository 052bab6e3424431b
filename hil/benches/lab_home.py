"""The shipped firmware on a board whose sensor, relays and clock are the bench's.

This file runs on both interpreters. Run as a script on MicroPython, it takes the bench's orders a
line at a time on stdin and answers each on stdout.
"""

import json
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
        self.running = self._time_s = 0
        self._reading_c = 0.0
        self._polled_ms = time.time_ns() // 1_000_000

    def read_c(self) -> float:
        return self._reading_c

    def set_relays(self, running: int) -> None:
        self.running = running

    def time_s(self) -> int:
        return self._time_s

    def step(self, time_s: int, elapsed_s: int, reading_c: float) -> None:
        self._time_s, self._reading_c = time_s, reading_c
        self.firmware.control(1000 * elapsed_s)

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
    while line := sys.stdin.readline():
        order, *arguments = line.split()
        done = True
        if order == "step":
            home.step(int(arguments[0]), int(arguments[1]), float(arguments[2]))
        else:
            deadline_s = time.time() + float(arguments[1])
            while not (done := home.poll(int(arguments[0]))) and time.time() < deadline_s:
                time.sleep(0.001)
        sys.stdout.write(f"{home.running} {int(done)}\n")


if __name__ == "__main__":
    _serve(sys.argv[1], json.loads(sys.argv[2]))
