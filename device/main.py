"""Start the thermostat and keep it running. MicroPython only."""

import gc
import sys
import time

import machine

from device.hardware import storage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_COLLECT_BYTES = 4096
"""Collecting early packs what lives at the bottom of the heap, and keeps the top in one piece."""


def run(make_board: "Callable[[dict[str, Any]], Any]", watch: "Any" = None) -> None:
    """Never returns. The image's main.py names the board: `device.hardware.board.Board`.

    The lab's image gives a `watch`, which is called with the board and the appliance.
    """
    gc.threshold(_COLLECT_BYTES)
    install: dict[str, Any] = {}
    notice = storage.load("install", install.update)
    if not install:
        raise OSError("install.dat is unreadable: run `thermoflock flash IMAGE --update`")
    board = make_board(install)
    try:
        try:
            _loop(board, install, notice, watch)
        finally:
            # Safety rule 1. After Ctrl-C too, which leaves the restart to the watchdog.
            board.set_relays(0)
    except Exception as error:
        sys.print_exception(error)
        time.sleep_ms(5000)
        machine.reset()


def _loop(board: "Any", install: "dict[str, Any]", notice: str, watch: "Any") -> None:
    wifi = uplink = None
    # Whatever fails about the network, the house is still cooled.
    try:
        if install["wifi"]:
            # Early, because the radio needs memory that Python's heap would otherwise grow into.
            from device.net.wifi import Wifi

            wifi = Wifi(install["wifi"], install["wifi_password"], install["hostname"])
    except Exception as error:
        sys.print_exception(error)
    from device.appliance import Appliance

    appliance = Appliance(board, install)
    appliance.notice(notice)
    if watch:
        watch(board, appliance)
    try:
        if wifi:
            from device.net.uplink import Uplink

            uplink = Uplink(appliance, wifi, install)
    except Exception as error:
        sys.print_exception(error)
    if install["wifi"] and not uplink:
        appliance.notice("fault")
    install.clear()
    while True:
        appliance.step(board.pause())
        if uplink:
            try:
                uplink.poll()
                # Learning makes only short-lived floats, and would collect many times a slice.
                gc.threshold(-1)
                appliance.learn()
            except Exception as error:
                # A restart would cost five minutes of cooling, and the network could cause
                # another each time.
                sys.print_exception(error)
                appliance.notice("fault")
                uplink.restart()
            gc.threshold(_COLLECT_BYTES)
