"""The lab's image on MicroPython, behind a pty, with a cable that can misbehave."""

import os
import random
import select
import subprocess
import threading
import tty
from contextlib import suppress

from aggregator.imaging.installation import CHIPS
from aggregator.mqtt.processes import free_port, start_child, stop_child
from hil.benches.micropython import micropython_command, micropython_environment
from hil.fakes.stepped_board import unpack
from hil.link.image import lab_files

CHATTER = b"rst:0xc (SW_CPU_RESET),boot:0x13\r\n\xff\x00@\xfe entry 0x400805c8\r\n"


class FakeBoard:
    def __init__(self, folder, files=None):
        unpack(files or lab_files(CHIPS[0], "lab", "", free_port()), folder)
        self.noise = 0.0
        """The chance that a piece of the traffic, either way, is garbled."""
        self.on_order = lambda count: None
        self._folder, self._chance, self._orders = folder, random.Random(0), 0
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.port = os.ttyname(self._far)
        self._unplugged = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def reset(self):
        self._process.kill()

    def unplug(self):
        self._unplugged.set()

    def close(self):
        self.unplug()
        self._thread.join()

    def _run(self):
        while not self._unplugged.is_set():
            self._process = start_child(
                [*micropython_command(), "-m", "hil.fakes.boot", str(self._folder)],
                env=micropython_environment(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
            )
            with self._process:
                self._carry(self._near, CHATTER)
                self._relay()
                stop_child(self._process)
        os.close(self._near)
        os.close(self._far)

    def _relay(self):
        said = self._process.stdout.fileno()
        while not self._unplugged.is_set():
            ready = select.select([self._near, said], [], [], 0.1)[0]
            if said in ready:
                if not (data := os.read(said, 4096)):
                    return
                self._carry(self._near, data)
            if self._near in ready:
                self._orders += 1
                self.on_order(self._orders)
                self._carry(self._process.stdin.fileno(), os.read(self._near, 4096))

    def _carry(self, to, data):
        if self._chance.random() < self.noise:
            at = self._chance.randrange(len(data))
            data = (
                data[:at] + self._chance.choice([b"", b"\3", b"\n", b"7", b"\xff"]) + data[at + 1 :]
            )
        with suppress(BrokenPipeError, BlockingIOError):
            os.write(to, data)
