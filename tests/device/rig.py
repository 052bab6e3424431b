"""Thermostats to test: one in this process, and one that runs an image's files on MicroPython."""

import json
import runpy
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from unittest.mock import patch

from aggregator.fleet.enrolment import Applicant, Limits, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.imaging.files import SOURCE, own_files
from aggregator.imaging.installation import CHIPS, Installation
from aggregator.mqtt.processes import free_port, start_child
from device.appliance import Appliance
from hil import fakes
from hil.benches.micropython import micropython_command, micropython_environment
from hil.fakes.clock import Clock
from hil.fakes.home_network import OneClientBroker, datagram_socket, tell_time
from hil.fakes.machine import wiring
from hil.fakes.stepped_board import SteppedBoard, code_with_fakes, state_request, unpack

GPIO = Installation().pins(CHIPS[0])
MONDAY_S = 1_752_451_200
"""2025-07-14 00:00 UTC."""
PIN = "4711"


def enrolled_device(folder, host="127.0.0.1"):
    fleet = FleetFolder.create(folder, host, free_port())
    return fleet, fleet.device_path(enroll(fleet, [Applicant("home")], Limits())[0])


@cache
def _install(**choices):
    return Installation(**choices).document(CHIPS[0], "thermoflock")


def new_board(clock, **choices):
    """The real `Board` on the fake chip and the ESP32's kind of time."""
    install = _install(**choices)
    with patch.dict(sys.modules, time=clock):
        fakes.install()
        module = runpy.run_path(str(SOURCE / "device/hardware/board.py"))
        return module["Board"](install), install


class Wall:
    """All but the network, in this process. Its flash is the working directory."""

    def __init__(self, **choices):
        wiring.__init__()
        self._choices = choices
        self.power_up()

    def power_up(self, ticks_ms=0):
        self.clock = Clock(ticks_ms)
        self.clock.on_sleep = lambda _: None
        wiring.set_clock, wiring.measured_c = self.clock.set, None
        self.board, install = new_board(self.clock, **self._choices)
        self.appliance = Appliance(self.board, install)
        self.t = self.appliance.thermostat

    def run(self, seconds, step_ms=2000):
        for _ in range(round(1000 * seconds / step_ms)):
            self.clock.advance(step_ms)
            self.appliance.step(self.board.pause())

    def press(self, button):
        for level in 1, 0, 1:
            wiring.levels[GPIO[button]] = level
            self.run(0.04, 20)


class InstantBroker:
    """An MQTT stream whose other end answers at once, and hands over `piece` bytes at a time."""

    def __init__(self, piece=4096):
        self.piece, self.inbox, self.written = piece, b"", []
        self.answers = {0x10: b"\x20\2\0\0", 0x82: b"\x90\3\0\1\0", 0xC0: b"\xd0\0"}
        self.connections = self.closes = 0
        self.ended = False

    def connect(self):
        self.inbox, self.ended = b"", False
        self.connections += 1
        return self

    def publish(self, topic, payload, first_byte=0x30):
        body = len(topic).to_bytes(2) + topic.encode() + payload
        size, length = len(body), b""
        while size > 127:
            size, length = size >> 7, length + bytes([size & 127 | 128])
        self.inbox += bytes([first_byte]) + length + bytes([size]) + body

    def write(self, data):
        self.written.append(data)
        self.inbox += self.answers.get(data[0], b"")
        return len(data)

    def readinto(self, buffer):
        count = min(len(buffer), len(self.inbox), self.piece)
        buffer[:count], self.inbox = self.inbox[:count], self.inbox[count:]
        return count or (0 if self.ended else None)

    def close(self):
        self.closes += 1


class Home:
    """A stepped board, with a time server and perhaps a broker that answer between its passes."""

    def __init__(self, board, ntp, port):
        self.board, self.ntp, self.port = board, ntp, port
        self.time_s = MONDAY_S
        """At power-up. None silences the time server."""
        self.servers = []

    def run(self, seconds, step_ms=1000):
        for _ in range(round(1000 * seconds / step_ms)):
            self.board.step(step_ms)
            if self.time_s:
                tell_time(self.ntp, self.time_s + self.board.elapsed_ms // 1000)
            for poll in self.servers:
                poll()

    @contextmanager
    def broker(self, fleet):
        with closing(OneClientBroker(fleet)) as broker:
            self.servers.append(broker.poll)
            yield broker
            self.servers.remove(broker.poll)

    def state(self, **request):
        reply = self.board.visit(self.port, state_request(PIN, **request))
        return json.loads(reply.partition(b"\r\n\r\n")[2])

    def console(self):
        return self.board.console.read_text()


@contextmanager
def stepped_home(folder, keys=None, prelude="", ntp_host="127.0.0.1", **choices):
    with datagram_socket() as ntp:
        address = ntp_host, ntp.getsockname()[1]
        usual = Installation(wifi="home", pin=PIN, ntp=address, page_port=free_port())
        installation = replace(usual, **choices)
        unpack(own_files(installation, CHIPS[0], keys) | code_with_fakes(), folder)
        with closing(SteppedBoard(folder, 256, prelude)) as board:
            yield Home(board, ntp, installation.page_port)


def at_each_pass(statement):
    """A prelude that runs a statement inside the board, with `s` as its seconds since power-up."""
    return f"""
from hil.fakes import machine, network
from hil.fakes.clock import Clock
def hooked(clock, ms, advance=Clock.advance):
    advance(clock, ms)
    s = clock.elapsed_ms / 1000
    {statement}
Clock.advance = hooked
"""


def start_board(flash, prelude=""):
    """In real time, in a room at 25 °C. Its console is a file on the flash."""
    script = f"{prelude}\nfrom hil.fakes import boot, machine\nmachine.wiring.room_c = 25\n"
    with (flash / "console.txt").open("wb") as console:
        return start_child(
            [*micropython_command(), "-c", f"{script}boot.boot({str(flash)!r})"],
            env=micropython_environment(),
            stdout=console,
        )
