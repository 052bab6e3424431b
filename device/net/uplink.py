"""All that needs the network: the clock, the broker and the page. MicroPython only."""

import gc
import os
import time

from device.credentials import COLLECTOR_FILE, FLEET_FILE, Credentials
from device.hardware import storage
from device.net.lookup import find_address, unix_time
from device.net.mqtt import ONLINE
from device.net.page import Page
from device.net.secure import SecureStream, tls_context
from device.net.server import Server
from device.net.waiting import back_off, wait

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.appliance import Appliance
    from device.net.waiting import Task
    from device.net.wifi import Wifi

_SET_CLOCK_MS = 3_600_000


class Uplink:
    def __init__(self, appliance: "Appliance", wifi: "Wifi", install: "dict[str, Any]") -> None:
        self._appliance, self._wifi, self._ntp = appliance, wifi, install["ntp"]
        self._page = Page(appliance, install["pin"])
        self._server = Server(install["page_port"], self._page.respond)
        self._broker_ip = ""
        self._wanted = self._found = False
        self._tasks: list[Any] = [None] * 3
        self._ticks = time.ticks_ms()
        files = os.listdir()
        if FLEET_FILE in files and COLLECTOR_FILE not in files:
            appliance.notice("no collector key")
        elif FLEET_FILE in files:
            try:
                keys = self._credentials = Credentials(".")
                self._context = tls_context(keys)
                # TLS keeps its own copies.
                keys.authority = keys.certificate = keys.private_key = b""
                appliance.firmware.join(self._credentials, self._connect)
                appliance.notice(storage.load("model", appliance.firmware.member.restore))
            except (OSError, KeyError, TypeError, ValueError):
                appliance.notice("bad credentials")

    def poll(self) -> None:
        """Do what can be done at once."""
        before, self._ticks = self._ticks, time.ticks_ms()
        elapsed_ms = time.ticks_diff(self._ticks, before)
        appliance, client = self._appliance, self._appliance.firmware.client
        self._advance(0, self._wifi.keep)
        if self._wifi.address != appliance.address:
            appliance.address = self._wifi.address
            if appliance.address:
                print("thermoflock: the page is at http://" + appliance.address)
            self.restart()
        if appliance.address:
            self._advance(1, self._keep_time)
            self._advance(2, self._find_broker)
            self._page.pass_time(elapsed_ms)
            self._server.poll(appliance.address, elapsed_ms)
        appliance.communicate(elapsed_ms)
        if client and client.state == ONLINE:
            self._wifi.heard = True

    def restart(self) -> None:
        """Drop every connection. They are built again as they are needed."""
        self._server.close()
        client = self._appliance.firmware.client
        if client and client.state:
            client.close("the link changed")

    def _advance(self, number: int, start: "Any") -> None:
        # A task that raises is not put back, and so begins anew.
        task, self._tasks[number] = self._tasks[number] or start(), None
        next(task)
        self._tasks[number] = task

    def _keep_time(self) -> "Task":
        failures = 0
        while True:
            ip = yield from find_address(self._ntp[0], self._wifi.name_server)
            time_s = ip and (yield from unix_time(ip, self._ntp[1]))
            failures = 0 if time_s else failures + 1
            if time_s:
                self._appliance.board.set_time(time_s)
                self._wifi.heard = True
            yield from back_off(failures) if failures else wait(_SET_CLOCK_MS)

    def _find_broker(self) -> "Task":
        """Look it up before each connection. If the name server is away, the old address serves."""
        failures = 0
        while True:
            yield
            if self._wanted and not self._found:
                ip = yield from find_address(self._credentials.host, self._wifi.name_server)
                self._broker_ip = ip or self._broker_ip
                self._found = bool(self._broker_ip)
                if not self._found:
                    failures += 1
                    yield from back_off(failures)

    def _connect(self) -> SecureStream | None:
        # No certificate is valid in the year 2000.
        self._wanted = bool(self._wifi.address and self._appliance.board.time_s())
        if not (self._wanted and self._found):
            return None
        self._wanted = self._found = False
        gc.collect()
        keys = self._credentials
        return SecureStream(self._context, keys.host, self._broker_ip, keys.port)
