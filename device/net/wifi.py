"""Stay on the home's Wi-Fi. MicroPython only."""

import network

from device.net.waiting import back_off, wait

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.net.waiting import Task

_JOIN_MS = 30_000
_DEAF_MS = 2 * 3_600_000
"""A link that has carried no answer for this long is restarted, since a radio can report a link
that is dead. The time server is asked twice in this span."""


class Wifi:
    def __init__(self, name: str, password: str, hostname: str) -> None:
        self.address = self.name_server = ""
        self.heard = False
        """Set by whoever gets an answer over the link."""
        self._name, self._password = name, password
        network.hostname(hostname)
        self._radio: Any = network.WLAN(network.STA_IF)
        self._power(True)

    def keep(self) -> "Task":
        """Every failure switches the radio off and on, since one that is stuck never rejoins."""
        radio, failures = self._radio, 0
        while True:
            try:
                radio.active(True)
                radio.connect(self._name, self._password)
                self.heard = yield from wait(_JOIN_MS, radio.isconnected)
                while self.heard and radio.isconnected():
                    failures, self.heard = 0, False
                    yield from wait(_DEAF_MS, self._lost)
            except (OSError, RuntimeError):
                pass
            self.address = ""
            self._power(False)
            failures += 1
            yield from back_off(failures)

    def _lost(self) -> bool:
        # Read each time, because a new lease may bring a new address.
        self.address, _, _, self.name_server = self._radio.ifconfig()
        return not self._radio.isconnected()

    def _power(self, on: bool) -> None:
        try:
            self._radio.active(on)
        except (OSError, RuntimeError):
            pass
