"""The harness's end of the link. Every wait has a deadline, and every failure a remedy."""

import errno
import time
from random import SystemRandom
from typing import Any, NamedTuple

import serial

from aggregator.errors import RunError
from hil.link.frames import LINK_VERSION, MOST_FRAME_BYTES, frame, unframe

BAUD = 115_200
_REPEAT_S = 0.25
_CHATTER_BYTES = 600


class Reply(NamedTuple):
    running: int
    prepared: bool
    """False after a reset."""
    online: bool
    heard: tuple[int, int]
    """The last round that it answered, and how many signals it has refused."""
    link: tuple[str, str]
    """Its address on the Wi-Fi, and why its last connection to the broker ended."""


class SerialLink:
    def __init__(self, port: str, patience_s: float) -> None:
        """`patience_s` has to outlast a boot, and a TLS handshake."""
        self.port = port
        self.repeats = 0
        self._patience_s = patience_s
        self._number = SystemRandom().randrange(1 << 20)
        self._line = self._chatter = b""
        try:
            self._serial = serial.Serial(port, BAUD, timeout=0.05, write_timeout=2, exclusive=True)
        except (serial.SerialException, ValueError) as error:
            raise RunError(f"{port}: {_why_closed(error)}") from None

    def ask(self, verb: str, *given: Any) -> Reply:
        self._number += 1
        order = frame([self._number, verb, *given])
        assert len(order) <= MOST_FRAME_BYTES
        deadline, self._chatter = time.monotonic() + self._patience_s, b""
        try:
            while time.monotonic() < deadline:
                self._serial.write(order)
                if reply := self._listen(time.monotonic() + _REPEAT_S):
                    return reply
                self.repeats += 1
        except serial.SerialTimeoutException:
            pass
        except OSError:
            raise RunError(
                f"{self.port}: the port went away. Plug the cable in, and run again."
            ) from None
        raise RunError(f"{self.port}: {self._why_silent()}")

    def close(self) -> None:
        self._serial.close()

    def _listen(self, until: float) -> Reply | None:
        while time.monotonic() < until:
            *lines, rest = (self._line + self._serial.read(self._serial.in_waiting or 1)).split(
                b"\n"
            )
            self._line = rest[-_CHATTER_BYTES:]
            for line in lines:
                items = unframe(line)
                if items is None:
                    self._chatter = (self._chatter + line + b"\n")[-_CHATTER_BYTES:]
                # A REPL echoes our own frames, whose second item is a verb.
                elif items[0] == self._number and isinstance(items[1], int):
                    if items[1] != LINK_VERSION:
                        raise RunError(
                            f"{self.port}: its lab image is of another version. {_REFLASH}"
                        )
                    return Reply(*items[2:])
        return None

    def _why_silent(self) -> str:
        said = " ".join((self._chatter + self._line).decode("ascii", "replace").split())
        if not said:
            return (
                f"no answer in {self._patience_s:g} s. Check that the cable carries data and press "
                f"reset. A field image is silent too. {_REFLASH}"
            )
        return (
            f"it does not answer as the lab's image does, and last said {said[-200:]!r}. {_REFLASH}"
        )


_REFLASH = "`thermoflock hil image` builds the lab's image, and `thermoflock flash` writes it."


def _why_closed(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        return "there is no such port. Plug the board in; `thermoflock hil check` lists the ports."
    if number == errno.EACCES:
        return "permission denied. Join the group that owns it, often dialout, and log in again."
    if number in (errno.EBUSY, errno.EAGAIN):
        return "another program has it open. Close that serial monitor."
    return f"it cannot be opened as a serial port ({error})."
