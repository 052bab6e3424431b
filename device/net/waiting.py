"""Waiting without blocking, for generators that the main loop advances. MicroPython only."""

import errno
import os
import socket
import time

from shared.noise import uniform

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator
    from typing import Any

    Task = Generator[None, None, Any]

_ANSWER_MS = 3000


def wait(most_ms: int, done: "Callable[[], Any]" = bool) -> "Task":
    """Until `done` gives something true, which is returned, or the time is up."""
    start = time.ticks_ms()
    while True:
        yield
        result = done()
        if result or time.ticks_diff(time.ticks_ms(), start) >= most_ms:
            return result


def back_off(failures: int) -> "Task":
    """From 2 s to about 4 minutes, give or take half, so that homes do not retry together."""
    return wait(int((1000 << min(failures, 8)) * (0.5 + uniform(os.urandom))))


def ask(ip: str, port: int, question: bytes, read: "Callable[[bytes], Any]") -> "Task":
    """Send a datagram. Returns what `read` makes of the answer, or None after three seconds."""

    def answer() -> "Any":
        try:
            return read(link.recv(512))
        except IndexError:
            return None
        except OSError as error:
            if error.errno != errno.EAGAIN:
                raise

    link: Any = None
    try:
        link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        link.setblocking(False)
        link.connect(socket.getaddrinfo(ip, port)[0][-1])
        link.send(question)
        return (yield from wait(_ANSWER_MS, answer))
    except OSError:
        return None
    finally:
        if link:
            link.close()
