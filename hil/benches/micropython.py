"""A home whose firmware runs in a real MicroPython process."""

import json
import os
import select
import struct
import subprocess
from pathlib import Path

import device
from aggregator.errors import RunError
from aggregator.service.children import find_program, start_child, stop_child
from hil.benches.lab_home import ANSWER, ANSWER_BYTES, ORDER

_ANSWER_S = 60


def micropython_command() -> list[str] | None:
    program = find_program("micropython")
    return [program] if program else None


def micropython_environment() -> dict[str, str]:
    """Built-in modules come first, so that nothing installed beside the firmware shadows one."""
    return os.environ | {"MICROPYPATH": f".frozen:{Path(device.__file__).parent.parent}"}


class MicroPythonHome:
    def __init__(self, command: list[str], settings: dict[str, float], folder: Path) -> None:
        # As a module: a script's own folder would come first on the path, and shadow built-ins.
        self.process = start_child(
            [*command, "-m", "hil.benches.lab_home", str(folder), json.dumps(settings)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=micropython_environment(),
            bufsize=0,
        )
        assert self.process.stdin
        assert self.process.stdout
        self._orders, self._answers = self.process.stdin, self.process.stdout
        self._poller = select.poll()
        self._poller.register(self._answers, select.POLLIN)

    def order(self, kind: int, time_s: int, seconds: int, reading_c: float = 0.0) -> None:
        try:
            self._orders.write(struct.pack(ORDER, kind, time_s, seconds, reading_c))
        except BrokenPipeError:
            self.answer()

    def answer(self) -> tuple[int, bool]:
        """What is running, and whether the order was carried out in time."""
        text = b""
        while self._poller.poll(1000 * _ANSWER_S) and (more := self._answers.read(4096)):
            text += more
            if len(text) == ANSWER_BYTES and text[0] == 0:
                _, running, done = struct.unpack(ANSWER, text)
                return running, bool(done)
        raise RunError(f"a MicroPython thermostat stopped: {text.decode(errors='replace')}")

    def close(self) -> None:
        self._orders.close()
        stop_child(self.process)
        self._answers.close()
