"""The ESP32's modules that MicroPython's unix port lacks. They run on both interpreters."""

import sys

from hil.fakes import machine, network, onewire


def install() -> None:
    sys.modules.update({"machine": machine, "network": network, "onewire": onewire})
